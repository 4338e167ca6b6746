"""Solves with M - UV' for M = A + qE, step after step with one V, in as few columns as will do."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from parric.arrays import Array, Block
from parric.linalg.blocks.tall import side_by_side, times
from parric.linalg.solvers.pencil import Pencil, woodbury

# A further pass over the factors costs about as much as so many columns in one.
_WIDE = 4
_DIRECT_TOLERANCE = 1e-11


class Solved(NamedTuple):
    """Y P holds the solutions side by side, a complex one as its real and its imaginary part. `YV` is Y'V.

    A caller that combines the columns further saves a pass over them.
    """

    Y: Block
    P: Array
    YV: Array


class FeedbackSolves:
    """All calls are collective."""

    def __init__(self, pencil: Pencil, V: Block) -> None:
        self._pencil, self._rows, self._V = pencil, pencil.rows, V
        # For these shifts, inv(M') V; or None if that was not accurate enough.
        self._shifts: tuple[complex, ...] = ()
        self._adjoints: Block | None = None

    def solve(self, shifts: Sequence[complex], right: Block, tolerance: float) -> Solved:
        """For a real `right` = [block, U]. `tolerance` is the relative residual that may be left."""
        shifts, rank = tuple(shifts), self._V.shape[1]
        if self._pencil.solves.plan.iterative and len(shifts) == 1 and rank:
            return self._combined(shifts, self._in_turn(shifts, right, tolerance))
        if rank >= _WIDE and (solved := self._by_adjoints(shifts, right, min(tolerance, _DIRECT_TOLERANCE))):
            return solved
        return self._combined(shifts, self._open_loop(shifts, right, tolerance))

    def _open_loop(self, shifts: tuple[complex, ...], block: Block, tolerance: float, apart: bool = False) -> Block:
        return self._pencil.solves.solve(shifts, block, self._pencil.transposed, tolerance, apart)

    def _combined(self, shifts: tuple[complex, ...], Y: Block) -> Solved:
        """From inv(M) [block, U], by the Woodbury identity."""
        width, Y = Y.shape[1] // len(shifts) - self._V.shape[1], _real_parts(shifts, Y)
        YV, blocks = self._rows.inner(Y, self._V), []
        for shift, product in zip(shifts, _by_shift(shifts, YV.T), strict=True):
            mix = np.vstack([np.eye(width), woodbury(product)])
            blocks.append(np.block([[mix.real, mix.imag], [-mix.imag, mix.real]]) if shift.imag else mix)
        return Solved(Y, scipy.linalg.block_diag(*blocks), YV)

    def _in_turn(self, shifts: tuple[complex, ...], right: Block, tolerance: float) -> Block:
        """U comes second, and gets only the digits that its part in the result needs."""
        block, U = np.hsplit(right, [-self._V.shape[1]])
        first = self._open_loop(shifts, block, tolerance)
        share = self._share(right, self._rows.inner(self._V, first))
        if share <= tolerance:
            return side_by_side([first, np.zeros_like(U)])
        return side_by_side([first, self._open_loop(shifts, U, min(tolerance / min(share, 1), 0.1))])

    def _by_adjoints(self, shifts: tuple[complex, ...], right: Block, tolerance: float) -> Solved | None:
        """inv(M') V, found once for a shift, foretells V'x. Then x = inv(M) (block + U V'x) needs no solve with U."""
        pencil, width = self._pencil, right.shape[1] - self._V.shape[1]
        if shifts != self._shifts:
            adjoints = pencil.solves.solve(shifts, self._V, not pencil.transposed, tolerance)
            self._shifts, self._adjoints = shifts, _real_parts(shifts, adjoints)
        if self._adjoints is None:
            return None
        products = _by_shift(shifts, self._rows.inner(self._adjoints, right).T)
        foretold = np.hstack([woodbury(product.T) for product in products])
        mix = np.vstack([np.tile(np.eye(width), len(shifts)), foretold])
        loads = times(right, mix.real) + 1j * times(right, mix.imag) if np.iscomplexobj(mix) else times(right, mix)
        Y = _real_parts(shifts, self._open_loop(shifts, loads, tolerance, apart=True))
        YV = self._rows.inner(Y, self._V)
        # A high gain magnifies the rounding errors of the forecast.
        if not self._share(right, np.hstack(_by_shift(shifts, YV.T)) - foretold) <= tolerance:
            self._adjoints = None
            return None
        return Solved(Y, np.eye(Y.shape[1]), YV)

    def _share(self, right: Block, small: Array) -> float:
        """A bound on the norm of U `small`, over that of the block."""
        of_block, of_U = np.split(self._rows.sum(np.einsum("ij,ij->j", right, right)), [-len(small)])
        size = np.sqrt(of_U) @ np.linalg.norm(small, axis=1) / np.sqrt(of_block.sum() or 1.0)
        return float(self._rows.comm.bcast(size))


def _real_parts(shifts: tuple[complex, ...], Y: Block) -> Block:
    if not np.iscomplexobj(Y):
        return Y
    pairs = zip(np.hsplit(Y, len(shifts)), shifts, strict=True)
    return side_by_side([part for each, shift in pairs for part in (each.real, each.imag)[: 1 + bool(shift.imag)]])


def _by_shift(shifts: tuple[complex, ...], small: Array) -> list[Array]:
    """The other way, for the columns of a small matrix."""
    parts = iter(np.hsplit(small, sum(1 + bool(shift.imag) for shift in shifts)))
    return [next(parts) + 1j * next(parts) if shift.imag else next(parts) for shift in shifts]
