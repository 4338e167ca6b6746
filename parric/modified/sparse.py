"""A few extreme stationary values of a large quadratic form under linear constraints (Golub 1973, section 1)."""

import logging
from collections.abc import Callable
from typing import Any

import numpy as np

from parric.arrays import Array, Block, Comm, RowSlice
from parric.errors import InputError, NotConvergedError
from parric.linalg.blocks.operator import Operator
from parric.linalg.blocks.rows import Rows
from parric.linalg.blocks.tall import orthonormal_basis, side_by_side, times
from parric.linalg.owner import Owner
from parric.linalg.ranks import on_root
from parric.linalg.spectra.eigen import largest_eigenpairs
from parric.linalg.spectra.symmetric import LowerEdge, gershgorin
from parric.modified import checks
from parric.modified.constrained import constrained_eigh
from parric.modified.distributed import block_rows, symmetric_rows, unit_columns

log = logging.getLogger(__name__)

# Both relative to the size of A.
_RESIDUAL = 1e-10
_SAME_VALUE = 1e-13
_LARGEST_DENSE_ORDER = 50


def constrained_eigsh(
    A: Any, C: Any, k: int = 6, *, which: str = "smallest", rtol: float | None = None, comm: Comm = None
) -> tuple[Array, Block]:
    """Collective. The k "smallest" or "largest" values of `constrained_eigh`, ascending, for a large sparse A.

    A and C are PETSc matrices, or arrays or SciPy matrices that every rank holds whole; C has few columns, or is None.
    Each rank gets all values and its own rows of the vectors, in PETSc's default split. Multiple values are repeated.
    """
    k = checks.whole_number("k", k, 1)
    if which not in ("smallest", "largest"):
        raise InputError(f"which must be 'smallest' or 'largest', not {which!r}")
    rows, A = symmetric_rows(A, comm)
    C = rows.zeros(0) if C is None else unit_columns(rows, block_rows("C", C, rows))[0]
    C = orthonormal_basis(rows, C, drop=checks.rank_tolerance(rtol, rows.n))
    if k > rows.n - C.shape[1]:
        raise InputError(f"k is {k}, but the constraints leave only {rows.n - C.shape[1]} stationary values")
    sign = 1 if which == "smallest" else -1
    size = max(map(abs, gershgorin(rows, A))) or 1.0
    A = A * (sign / size)
    if rows.n <= _LARGEST_DENSE_ORDER:
        whole = rows.gather(A), rows.gather(C)
        values, X = on_root(rows.comm, lambda: constrained_eigh(*whole))
        X = X[rows.owned]
    else:
        with _Search(rows, A) as search:
            values, X = search.smallest(C, k)
    return sign * size * values[:k][::sign], np.asfortranarray(X[:, :k][:, ::sign])


class _Search(Owner):
    """Krylov-Schur on the projected matrix while that converges, and then on its shifted inverse. |A| is at most 1."""

    def __init__(self, rows: Rows, A: RowSlice) -> None:
        super().__init__()
        self.rows, self.A, self.edge = rows, self.own(Operator(rows, A)), self.own(LowerEdge(rows, A))
        self.inverted = False

    def smallest(self, C: Block, k: int) -> tuple[Array, Block]:
        """At least the k smallest pairs.

        One Krylov space sees a multiple value once. So the vectors found join the constraints, and the search goes on
        from a new start until it finds nothing smaller.
        """
        values, X = np.zeros(0), self.rows.zeros(0)
        while C.shape[1] + len(values) < self.rows.n:
            new_values, new_vectors = self._some_smallest(side_by_side([C, X]), max(k - len(values), 1))
            if len(values) >= k and new_values[0] >= values[k - 1] - _SAME_VALUE:
                break
            values, X = self._ritz_pairs(side_by_side([X, new_vectors]))
        return values, X

    def _some_smallest(self, C: Block, count: int) -> tuple[Array, Block]:
        """Between one and `count` of the smallest pairs, each checked by its residual."""
        restarts = 10
        while True:
            start = self._project(C, self.rows.random(1, seed=C.shape[1]))
            apply = self._inverse(C) if self.inverted else self._reflected(C)
            dimension = max(2 * count + 1, 30)
            found = largest_eigenpairs(
                self.rows, apply, count, dimension=dimension, tolerance=1e-12, restarts=restarts, start=start
            ).vectors[:, :count]
            basis = orthonormal_basis(self.rows, self._project(C, side_by_side([found.real, found.imag])), drop=1e-4)
            values, X = self._ritz_pairs(basis)
            residuals = self._project(C, self.A.apply(X) - X * values)
            accurate = np.logical_and.accumulate(self.rows.sum((residuals**2).sum(axis=0)) <= _RESIDUAL**2)
            if accurate.any():
                return values[accurate], X[:, accurate]
            if not self.inverted:
                log.info("the wanted values lie close together: changing to shift and invert")
                self.inverted = True
            elif not self.edge.approach():
                if restarts > 10:
                    raise NotConvergedError("the search for the constrained eigenvalues did not converge")
                restarts = 1000

    def _project(self, C: Block, block: Block) -> Block:
        return block - times(C, self.rows.inner(C, block))

    def _reflected(self, C: Block) -> Callable[[Block], Block]:
        """P (2I - A) P, whose largest eigenvalues are the wanted ones, and whose zeros belong to the constraints."""

        def apply(block: Block) -> Block:
            block = self._project(C, block)
            return self._project(C, 2 * block - self.A.apply(block))

        return apply

    def _inverse(self, C: Block) -> Callable[[Block], Block]:
        """The map from b to the x with (A - shift I) x + C mu = b and C'x = 0."""
        W = self.edge.solve(C)
        schur = self.rows.inner(C, W)

        def solve(block: Block) -> Block:
            y = self.edge.solve(self._project(C, block))
            return self._project(C, y - times(W, np.linalg.solve(schur, self.rows.inner(C, y))))

        def refined(block: Block) -> Block:
            # Near an eigenvalue of A that the constraints remove, the two terms above cancel.
            x = solve(block)
            return x + solve(block - self.A.apply(x) + self.edge.shift * x)

        return refined if C.shape[1] else solve

    def _ritz_pairs(self, basis: Block) -> tuple[Array, Block]:
        projected = self.rows.inner(basis, self.A.apply(basis))
        values, Z = on_root(self.rows.comm, lambda: tuple(np.linalg.eigh(projected)))
        return values, times(basis, Z)
