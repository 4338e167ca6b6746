"""H = -(A + A')/2. A pencil for which E and H are positive definite is stable. All calls are collective."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import scipy.sparse

from parric.arrays import Block, RowSlice
from parric.linalg.blocks.operator import diagonal, diagonal_matrix, row_sums, transpose
from parric.linalg.blocks.rows import Rows
from parric.linalg.owner import Owner
from parric.linalg.ranks import together
from parric.linalg.solvers.definite import OneMatrix
from parric.linalg.solvers.pencil import Pencil
from parric.linalg.solvers.plan import Plan
from parric.linalg.solvers.recipes import direct_recipes, user_chose_solver

_STRIP_ROWS = 4096
# In steps. A factorization that costs less is not worth a try at something cheaper.
_EXPENSIVE_FACTORIZATION = 2.0
# Of the row sums. Without it, rounding could give a singular matrix positive pivots.
_MARGIN = 1e-14


def may_be_dissipative(pencil: Pencil) -> bool:
    """Whether factoring H is worth a try."""
    return pencil.rows.all(bool((diagonal(pencil.rows, pencil.A.part) < 0).all())) and pencil.mass.positive_definite


def factored_dissipation(pencil: Pencil) -> OneMatrix:
    """Solves with H. The caller destroys it."""
    return OneMatrix(pencil.rows, _dissipation(pencil), True, pencil.solves.plan)


def dissipation_bounds(pencil: Pencil) -> Iterator[Callable[[], "OneMatrix | Strips"]]:
    """Ways to factor a matrix that is at most H, cheapest first. The caller destroys what they return."""
    rows, plan, H = pencil.rows, pencil.solves.plan, _dissipation(pencil)
    expensive = plan.iterative or plan.factor_cost >= _EXPENSIVE_FACTORIZATION
    if expensive and plan.recipes and rows.n > _STRIP_ROWS and not user_chose_solver():
        blocks = decoupled(rows, H, _STRIP_ROWS)
        # Most couplings are cut where neighbours are not numbered alike, and then little of H is left.
        kept, couplings = rows.sum(np.array([blocks.nnz, H.nnz]) - rows.count)
        if 2 * kept >= couplings:
            yield partial(Strips, rows, blocks)
    yield partial(OneMatrix, rows, H, True, plan)


def _dissipation(pencil: Pencil) -> RowSlice:
    rows = pencil.rows
    A: RowSlice = pencil.A.part
    H = -A if scipy.sparse.issparse(A) and pencil.A.symmetric else (A + transpose(rows, A)) * -0.5
    return with_margin(rows, H)


def with_margin(rows: Rows, H: RowSlice) -> RowSlice:
    """Not collective. A symmetric matrix, lowered so that positive pivots prove it to be definite."""
    margin = diagonal_matrix(rows, _MARGIN * row_sums(H))
    return H - (margin if scipy.sparse.issparse(H) else margin.toarray())


def decoupled(rows: Rows, H: RowSlice, length: int) -> RowSlice:
    """Not collective. This rank's square part of a lower bound on H, with diagonal blocks of at most `length` rows.

    Each entry h outside the blocks is dropped, and |h| taken off its row's diagonal. Since
    2 h x y + |h| (x^2 + y^2) >= 0, that takes a positive semidefinite matrix away.
    """
    entries = H.tocoo()
    row, column = entries.row, entries.col - rows.start
    inside = (column // length == row // length) & (column < rows.count)
    cut = np.bincount(row[~inside], abs(entries.data[~inside]), rows.count)
    values = np.where(column == row, entries.data - cut[row], entries.data)
    return scipy.sparse.csr_matrix((values[inside], (row[inside], column[inside])), shape=(rows.count, rows.count))


class Strips(Owner):
    """Solves with a block diagonal matrix, of which each rank factors its own part."""

    def __init__(self, rows: Rows, blocks: RowSlice) -> None:
        super().__init__()
        from mpi4py import MPI

        self._comm, self._solver = rows.comm, None
        with together(rows.comm):
            if rows.count:
                plan = Plan(tuple(direct_recipes(1, 0.0)), 1, 1, 0.0)
                self._solver = self.own(OneMatrix(Rows.split(rows.count, MPI.COMM_SELF), blocks, True, plan))
        self.positive_definite = rows.all(self._solver is None or self._solver.positive_definite)

    def solve(self, block: Block, tolerance: float) -> Block:
        with together(self._comm):
            return block if self._solver is None else self._solver.solve(block, tolerance)
