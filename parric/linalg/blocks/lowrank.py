"""Distributed symmetric matrices of low rank."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parric.arrays import Array, Block
from parric.linalg.blocks.rows import Rows
from parric.linalg.blocks.tall import orthonormal_basis, side_by_side, times
from parric.linalg.ranks import on_root

EPS = float(np.finfo(float).eps)


@dataclass(frozen=True, eq=False)
class LowRank:
    """L diag(signs) L', where each sign is 1 or -1."""

    L: Block
    signs: Array

    @property
    def width(self) -> int:
        return len(self.signs)

    def __add__(self, other: "LowRank") -> "LowRank":
        if not (self.width and other.width):
            return self if self.width else other
        return LowRank(side_by_side([self.L, other.L]), np.concatenate([self.signs, other.signs]))

    def apply(self, rows: Rows, block: Block) -> Block:
        return times(self.L, self.signs[:, None] * rows.inner(self.L, block))

    def norm(self, rows: Rows, units: Block | None = None) -> float:
        """Collective. The 2-norm, of the rows times `units`. Terms of opposite sign may cancel by a few digits only."""
        L = self.L if units is None else units * self.L
        gram = rows.inner(L, L)
        return on_root(rows.comm, lambda: _norm_from_gram(gram, self.signs))


def zero(rows: Rows) -> LowRank:
    return LowRank(rows.zeros(0), np.zeros(0))


def signed_factor(symmetric: Array, threshold: float = 0.0) -> tuple[Array, Array]:
    """(M, signs) with M diag(signs) M' the matrix without its eigenvalues up to the threshold, largest first."""
    values, vectors = np.linalg.eigh(symmetric)
    order = np.argsort(-np.abs(values), kind="stable")
    kept = order[np.abs(values[order]) > threshold]
    return vectors[:, kept] * np.sqrt(np.abs(values[kept])), np.sign(values[kept])


def condensed(rows: Rows, blocks: Sequence[Block], middle: Array, negligible: float = 0.0) -> LowRank:
    """Collective. U middle U', for a few blocks U side by side, in as few columns as its rank allows.

    Eigenvalues up to `negligible` are dropped, and so is what rounding leaves of terms that cancel.
    """
    U = side_by_side(blocks)
    norms = np.sqrt(rows.sum(np.einsum("ij,ij->j", U, U)))
    middle = middle * np.outer(norms, norms)
    U /= np.where(norms > 0, norms, 1)
    basis = orthonormal_basis(rows, U)
    coordinates = rows.inner(basis, U)
    threshold = max(negligible, 8 * EPS * np.abs(middle).max(initial=0.0))
    M, signs = on_root(rows.comm, lambda: signed_factor(coordinates @ middle @ coordinates.T, threshold))
    # The result combines the columns of U, so a row of small entries keeps its relative accuracy.
    return LowRank(times(basis, M), signs)


def _norm_from_gram(gram: Array, signs: Array) -> float:
    if not np.isfinite(gram).all():
        return np.inf
    root = signed_factor(gram)[0]
    return float(np.abs(np.linalg.eigvalsh((root.T * signs) @ root)).max(initial=0.0))
