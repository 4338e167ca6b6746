"""Reducing a factor to its numerical rank without spoiling the residual."""

from collections.abc import Sequence

import numpy as np

from parric.arrays import Array, Block
from parric.linalg.blocks.lowrank import EPS, LowRank, signed_factor
from parric.linalg.blocks.tall import times, triangular_factor
from parric.linalg.profile import phase
from parric.linalg.ranks import on_root
from parric.riccati.defect import Defect

_COLUMNS_AT_ONCE = 8
# What the norm of the residual may gain, in each of some units.
Budgets = Sequence[tuple[Block, float]]


@phase("compression")
def compressed(defect: Defect, X: LowRank, F: Block, negligible: float, budgets: Budgets, rowwise: bool) -> LowRank:
    """Collective. X with orthogonal columns, largest first, and F its feedback. `rowwise` makes all rows count alike.

    Eigenvalues below `negligible` times the largest are dropped, as far as the budgets allow.
    Small negative eigenvalues, which truncation errors leave, are dropped on the same terms.
    """
    rows = defect.pencil.rows
    if not X.width:
        return X
    seen = X.L
    if rowwise:
        lengths = np.linalg.norm(X.L, axis=1, keepdims=True)
        seen = X.L / np.maximum(lengths, 1e-8 * rows.max(lengths.max(initial=0.0)))
    if (X.signs == X.signs[0]).all():
        gram = rows.inner(seen, seen)
        M, values = on_root(rows.comm, lambda: _definite_rotation(gram, rows.n, X.signs[0]))
    else:
        R = triangular_factor(rows, seen)
        M, values = on_root(rows.comm, lambda: _indefinite_rotation(R, X.signs))
    if not len(values):
        return LowRank(X.L[:, :0], X.signs[:0])
    sizes, signs = abs(values), np.where(np.signbit(values), -1.0, 1.0)
    stray = (signs < 0) & (sizes <= np.sqrt(negligible) * sizes[0])
    # Strays go first, so that a semidefinite X comes out as Z Z'; then the rest from the smallest up.
    candidates = np.concatenate(
        [np.flatnonzero(stray), np.flatnonzero(~stray & (sizes <= negligible * sizes[0]))[::-1]]
    )
    order = np.concatenate([np.setdiff1d(np.arange(len(sizes)), candidates), candidates[::-1]])
    L, signs = times(X.L, M[:, order]), signs[order]
    kept = len(order) - min(_droppable(defect, L[:, len(order) - len(candidates) :], F, *each) for each in budgets)
    return LowRank(L[:, :kept], signs[:kept])


def _definite_rotation(gram: Array, n: int, sign: float) -> tuple[Array, Array]:
    """An orthogonal rotation changes X by rounding only, however poorly the Gram matrix knows its small values."""
    values, vectors = np.linalg.eigh(gram)
    values = np.maximum(values[::-1], 0.0)
    values[n:] = 0
    return vectors[:, ::-1], np.copysign(values, sign)


def _indefinite_rotation(R: Array, signs: Array) -> tuple[Array, Array]:
    """With L = QR and R D R' = Y S Y', the new factor is QY. Y lies in the range of R, so that is L times a small M."""
    core = (R * signs) @ R.T
    Y, new_signs = signed_factor(core, EPS * np.abs(core).max())
    return np.linalg.lstsq(R, Y, rcond=1e-14)[0], new_signs * (Y**2).sum(axis=0)


def _droppable(defect: Defect, tail: Block, F: Block, units: Block, budget: float) -> int:
    """How many of the last columns can go. Dropping z changes the residual by N'z z'E and its transpose."""
    pencil, rows, spent, dropped = defect.pencil, defect.pencil.rows, 0.0, 0
    for stop in range(tail.shape[1], 0, -_COLUMNS_AT_ONCE):
        z = tail[:, max(stop - _COLUMNS_AT_ONCE, 0) : stop]
        Nz, Ez = pencil.apply_A(z) - times(F, rows.inner(defect.B, z)), pencil.apply_E(z)
        squares = rows.sum(np.array([np.einsum("ij,ij->j", block, block) for block in (units * Nz, units * Ez)]))
        costs = spent + np.cumsum(2 * np.sqrt(squares.prod(axis=0))[::-1])
        dropped += int((costs <= budget).sum())
        if not costs[-1] <= budget:
            break
        spent = costs[-1]
    return dropped
