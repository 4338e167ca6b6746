"""Shifted solves of half the size, for E = diag(I, M) and A = [0 I; -K -D]. With P = K - qD + q^2 M,

    (A + qE) [x; v] = [f; g]:     P x = (qM - D) f - g,    v = f - q x;
    (A + qE)'[x; v] = [f; g]:     P'v = q g - f,           x = g - (qM - D)'v.

P stands in the rows of the velocities, beside an identity that costs nothing, so no row changes its rank.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse

from parric.arrays import Block, RowSlice
from parric.errors import LinearSolveError
from parric.linalg.blocks.links import Links, find_links
from parric.linalg.blocks.operator import Operator, diagonal, diagonal_matrix, identity, row_sums
from parric.linalg.blocks.rows import Rows
from parric.linalg.owner import Owner
from parric.linalg.solvers.factorization import DenseFactorization, Factorization, TwoSided, new_factorization
from parric.linalg.solvers.plan import Plan

_BACKWARD_ERROR, _WORST_BACKWARD_ERROR = 2e-14, 1e-12
_REFINEMENTS = 3
# In steps. A factorization that costs less saves less than the elimination adds to the solves.
_WORTH_HALVING = 1.0


def shifted_factorization(rows: Rows, terms: Sequence[RowSlice | None], plan: Plan, symmetric: bool) -> "Shifted":
    """Collective. For combinations of A, E and any delayed matrices, in that order."""
    worthwhile = len(terms) == 2 and plan.recipes and (plan.iterative or plan.factor_cost >= _WORTH_HALVING)
    if worthwhile and not symmetric and (links := find_links(rows, terms[0], terms[1])) and links.simple:
        return HalvedFactorization(links, terms[0], terms[1], plan)
    return new_factorization(rows, terms, plan, symmetric)


class HalvedFactorization(Owner):
    """A Factorization of A + qE. All calls are collective on the links' rows."""

    definite_sign = 0

    def __init__(self, links: Links, A: RowSlice, E: RowSlice | None, plan: Plan) -> None:
        super().__init__()
        rows, linked = links.rows, links.is_displacement
        E = identity(rows) if E is None else E
        self._links, self._shift, self._iterative = links, 0j, plan.iterative
        self._pivots = np.where(linked, links.gains * diagonal(rows, E), 1.0)[:, None]
        K, D, M = links.stiffness(A), -links.among_velocities(A), links.among_velocities(E)
        self._A, self._E, self._K, self._D, self._M = (self.own(Operator(rows, part)) for part in (A, E, K, D, M))
        self._sums = np.column_stack([row_sums(A), row_sums(E)])
        symmetric = self._K.symmetric and self._D.symmetric and self._M.symmetric
        idle = diagonal_matrix(rows, 1.0 * linked)
        terms = [scipy.sparse.csr_matrix(K + idle), D, M]
        self._P = self.own(new_factorization(rows, terms, replace(plan, units=None), symmetric))

    def release(self) -> None:
        self._P.release()

    def factor(self, coefficients: Sequence[complex]) -> None:
        """`coefficients` are those of A, which is 1 or -1, and of E."""
        self._sign, q = coefficients[0].real, coefficients[1] / coefficients[0].real
        q = self._shift = q if q.imag else q.real
        self._P.factor([1.0, -q, q * q])

    def solve(self, block: Block, transposed: bool = False, tolerance: float = 1e-12) -> Block:
        """The elimination loses digits at a large shift, which refinement on the whole system brings back."""
        rows, solution = self._links.rows, self._eliminated(block, transposed, tolerance)
        for refinement in range(0 if self._iterative else _REFINEMENTS + 1):
            residual = block - self._A.apply(solution, transposed) - self._shift * self._E.apply(solution, transposed)
            terms = (self._sums @ [1, abs(self._shift)])[:, None] * solution
            left, *sizes = np.sqrt(rows.sum(np.array([(abs(M) ** 2).sum(axis=0) for M in (residual, terms, block)])))
            if (left <= (_WORST_BACKWARD_ERROR if refinement else _BACKWARD_ERROR) * sum(sizes)).all():
                break
            if refinement == _REFINEMENTS:
                raise LinearSolveError("a solve of half the size stays inaccurate")
            solution += self._eliminated(residual, transposed, tolerance)
        return np.asfortranarray(solution if self._sign > 0 else -solution)

    def _eliminated(self, block: Block, transposed: bool, tolerance: float) -> Block:
        links, q = self._links, self._shift
        linked, gains = links.is_displacement[:, None], links.gains[:, None]
        f, g = links.swapped(linked * block * (gains if transposed else 1 / self._pivots)), ~linked * block
        if transposed:
            v = self._P.solve(q * g - f, True, tolerance)
            return v + links.swapped(g - q * self._M.apply(v, True) + self._D.apply(v, True)) / self._pivots
        x = self._P.solve(q * self._M.apply(f) - self._D.apply(f) - g, False, tolerance)
        return f - q * x + gains * links.swapped(x)


Shifted = Factorization | TwoSided | DenseFactorization | HalvedFactorization
