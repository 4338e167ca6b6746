"""The Lanczos recurrence, and proved bounds on the spectrum of a distributed symmetric matrix. All is collective."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import numpy as np

from parric.arrays import Block, RowSlice
from parric.errors import LinearSolveError
from parric.linalg.blocks.operator import diagonal, row_sums
from parric.linalg.blocks.rows import Rows
from parric.linalg.owner import Owner
from parric.linalg.ranks import on_root
from parric.linalg.solvers.pencil import Pencil

# A shift stays this far from the spectrum, relative to the matrix, so that solves with it can be refined.
_MARGIN = 1e-12
_LANCZOS_STEPS = 24


def lanczos(rows: Rows, apply: Callable[[Block], Block], start: Block) -> Iterator[tuple[float, float]]:
    """The diagonal and off-diagonal entries of the Jacobi matrix, from a unit column. It ends on an invariant space."""
    previous, current, beta = np.zeros_like(start), start, 0.0
    while True:
        following = apply(current) - beta * previous
        alpha = rows.inner(current, following).item()
        following -= alpha * current
        size, beta = abs(alpha) + beta, rows.norm(following)
        if beta <= 4 * np.finfo(float).eps * size:
            yield alpha, 0.0
            return
        yield alpha, beta
        previous, current = current, following / beta


def gershgorin(rows: Rows, A: RowSlice) -> tuple[float, float]:
    """An interval that holds all eigenvalues."""
    centres = diagonal(rows, A)
    radii: Any = row_sums(A) - abs(centres)
    return -rows.max((radii - centres).max(initial=-np.inf)), rows.max((centres + radii).max(initial=-np.inf))


class LowerEdge(Owner):
    """A `shift` that is proved to lie below the spectrum of a sparse symmetric A, and solves with A - shift I."""

    def __init__(self, rows: Rows, A: RowSlice) -> None:
        super().__init__()
        self._rows, self._A = rows, A
        low, high = gershgorin(rows, A)
        self._margin = _MARGIN * (max(-low, high) or 1.0)
        self.shift = low - self._margin
        # The smallest eigenvalue is at most this.
        self.estimate = high
        self._pencil: Pencil | None = None
        self._owned.callback(self._discard)

    def solve(self, block: Block) -> Block:
        if self._pencil is None:
            self._pencil = Pencil(self._rows, self._A, None)
        return self._pencil.solve([-self.shift], block)[0]

    def approach(self) -> bool:
        """Move the shift closer to the smallest eigenvalue, and say whether that succeeded."""
        start = self._rows.random(1, seed=5)
        steps = list(islice(lanczos(self._rows, self.solve, start / self._rows.norm(start)), _LANCZOS_STEPS))

        def ritz_values() -> list[float]:
            alpha, beta = np.array(steps).T
            J = np.diag(alpha) + np.diag(beta[:-1], -1)
            orders = (_LANCZOS_STEPS // 2 if beta[-1] else len(J), len(J))
            return [self.shift + 1 / np.linalg.eigvalsh(J[:order, :order])[-1] for order in orders]

        earlier, self.estimate = on_root(self._rows.comm, ritz_values)
        room = self.estimate - self.shift
        distance = max(earlier - self.estimate, 1e-4 * room, self._margin)
        while distance < room / 2:
            if self._move_to(self.estimate - distance):
                return True
            distance *= 8
        return False

    def _move_to(self, shift: float) -> bool:
        """Take the shift if a Cholesky factorization succeeds there."""
        self._discard()
        # A new pencil, because one that has met an indefinite matrix does not try Cholesky again.
        self._pencil = Pencil(self._rows, self._A, None, linear_solver="direct")
        try:
            self._pencil.solve([-shift], self._rows.random(1))
        except LinearSolveError:
            definite = False
        else:
            factorization = self._pencil.solves.factorization
            took_part = factorization is not None and self._pencil.solves.groups.index == 0
            definite = self._rows.all(not took_part or factorization.definite_sign > 0)  # type: ignore[union-attr]
        if definite:
            self.shift = shift
        else:
            self._discard()
        return definite

    def _discard(self) -> None:
        if self._pencil is not None:
            self._pencil.destroy()
        self._pencil = None
