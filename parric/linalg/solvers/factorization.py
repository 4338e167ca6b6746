"""Checked solves with a linear combination of fixed matrices, on one group of ranks."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from parric.arrays import Array, Block, RowSlice
from parric.errors import LinearSolveError
from parric.linalg.blocks.operator import diagonal, identity, row_sums, scaled_matrix, transpose
from parric.linalg.blocks.rows import Rows
from parric.linalg.owner import Owner
from parric.linalg.profile import phase
from parric.linalg.solvers.checked import CheckedSolver
from parric.linalg.solvers.family import Family
from parric.linalg.solvers.ksp import Recipe
from parric.linalg.solvers.plan import Plan

# A multigrid hierarchy still works after the coefficients change by this factor.
_NEAR = 2.0
# Up to this condition, ILU needs less time than multigrid with its set-up.
_EASY = 80.0


class Factorization(Owner):
    """Solves with sum_i c_i M_i for real or complex c. All calls are collective on `rows.comm`.

    Each solve is checked by its residual. If refinement does not mend it, the next recipe takes over, and
    after the last comes LinearSolveError. `symmetric` says that all terms are, and allows Cholesky.
    `units` are those of a Plan.
    """

    def __init__(
        self,
        rows: Rows,
        terms: Sequence[RowSlice | None],
        recipes: Sequence[Recipe],
        symmetric: bool = False,
        units: Block | None = None,
    ) -> None:
        super().__init__()
        self._units = None if units is None else units[:, None]
        if units is not None:
            terms = [scaled_matrix(rows, identity(rows) if M is None else M, 1 / units, 1 / units) for M in terms]
        self._family = Family(rows, terms)
        usable = [recipe for recipe in recipes if symmetric or not recipe.needs_definite]
        easy, robust = ([recipe for recipe in usable if recipe.needs_easy is wanted] for wanted in (True, False))
        general = [recipe for recipe in robust if not recipe.needs_definite]
        self._real = self.own(CheckedSolver(rows, robust))
        self._easy = self.own(CheckedSolver(rows, easy + robust)) if easy else None
        self._paired = self.own(CheckedSolver(self._family.paired_rows, general, block_size=2))
        self._current = self._real
        self._built_for = np.zeros(len(terms), complex)

    def release(self) -> None:
        """Free the factors. The next `factor` starts anew."""
        for solver in filter(None, (self._real, self._easy, self._paired)):
            solver.release()

    @phase("factorizations")
    def factor(self, coefficients: Sequence[complex]) -> None:
        values, family = np.array(coefficients, complex), self._family
        part = None if values.imag.any() else family.real(coefficients)
        if part is not None and self._easy is not None and _condition(family.rows, part) <= _EASY:
            self._current = self._easy
            self._easy.set_up(part)
            return
        near = bool(
            (abs(values - self._built_for) <= (_NEAR - 1) * np.minimum(abs(values), abs(self._built_for))).all()
        )
        if not near:
            self._built_for = values
        if part is None:
            self._current = self._paired
            self._paired.set_up(family.paired(coefficients), near)
        else:
            self._current = self._real
            self._real.set_up(part, near)

    @phase("solves")
    def solve(self, block: Block, transposed: bool = False, tolerance: float = 1e-12) -> Block:
        """`transposed` does not conjugate. `tolerance` is the relative residual asked of an iterative solver."""
        if (units := self._units) is None:
            return self._solve(block, transposed, tolerance)
        rows, given = self._family.rows, block / units
        # The residual spreads over all rows, and is to be small in the units of the block.
        spread = rows.norm(units) / np.sqrt(rows.n) * rows.norm(given) / (rows.norm(block) or 1.0)
        tolerance = rows.comm.bcast(max(tolerance / max(spread, 1.0), min(tolerance, 1e-13)))
        return self._solve(given, transposed, tolerance) / units

    def _solve(self, block: Block, transposed: bool, tolerance: float) -> Block:
        if self._current is not self._paired:
            if not np.iscomplexobj(block):
                return self._current.solve(block, transposed, tolerance)
            parts = self._current.solve(np.hstack([block.real, block.imag]), transposed, tolerance)
            return parts[:, : block.shape[1]] + 1j * parts[:, block.shape[1] :]
        # The transpose of the real form is the conjugate transpose.
        block = np.asfortranarray(block.conj() if transposed else block, complex)
        solution = self._paired.solve(block.T.view(float).T, transposed, tolerance).T.view(complex).T
        return solution.conj() if transposed else solution

    @property
    def definite_sign(self) -> int:
        """1 or -1 if the factorization shows the matrix to be positive or negative definite, otherwise 0."""
        return self._current.definite_sign

    @property
    def name(self) -> str:
        return self._current.name


def _condition(rows: Rows, part: RowSlice) -> float:
    """For a matrix from a mesh: how much more it makes of the roughest vector than of a constant, in the mean."""
    sums = row_sums(part)
    smooth = np.sign(diagonal(rows, part)) * (part @ np.ones(rows.n))
    return float(rows.comm.bcast(rows.sum((sums / np.maximum(smooth, 1e-4 * sums + 1e-300)).sum()))) / rows.n


class TwoSided(Owner):
    """A Factorization for iterative recipes, whose preconditioners have no dependable transposed form.

    The matrix and its transpose each get their own, once a solve asks for it.
    """

    definite_sign = 0

    def __init__(self, rows: Rows, terms: Sequence[RowSlice | None], plan: Plan, symmetric: bool) -> None:
        super().__init__()
        self._rows, self._terms, self._plan, self._symmetric = rows, terms, plan, symmetric
        self._sides: dict[bool, Factorization] = {}
        self._ready: set[bool] = set()
        self.name = plan.recipes[0].name

    def release(self) -> None:
        for side in self._sides.values():
            side.release()
        self._ready.clear()

    def factor(self, coefficients: Sequence[complex]) -> None:
        self._coefficients = coefficients
        self._ready.clear()

    def solve(self, block: Block, transposed: bool = False, tolerance: float = 1e-12) -> Block:
        flipped = transposed and not self._symmetric
        if flipped not in self._sides:
            terms = [transpose(self._rows, M) if flipped and M is not None else M for M in self._terms]
            plan = self._plan
            self._sides[flipped] = self.own(Factorization(self._rows, terms, plan.recipes, self._symmetric, plan.units))
        side = self._sides[flipped]
        if flipped not in self._ready:
            side.factor(self._coefficients)
            self._ready.add(flipped)
        solution, self.name = side.solve(block, False, tolerance), side.name
        return solution


class DenseFactorization(Owner):
    """The same for dense terms on one rank, by LAPACK's LU with partial pivoting."""

    name = "LAPACK LU"
    definite_sign = 0

    def __init__(self, n: int, terms: Sequence[RowSlice | None]) -> None:
        super().__init__()
        self._n = n
        self._terms = [term.toarray() if scipy.sparse.issparse(term) else term for term in terms]  # type: ignore[union-attr]

    def release(self) -> None:
        self._factors: Any = None

    @phase("factorizations")
    def factor(self, coefficients: Sequence[complex]) -> None:
        values = np.array(coefficients)
        values = values if values.imag.any() else values.real.astype(float)
        pairs = list(zip(values, self._terms, strict=True))
        products = [value * term for value, term in pairs if term is not None and value != 0]
        matrix = sum(products[1:], products[0]) if products else np.zeros((self._n, self._n), values.dtype)
        matrix[np.diag_indices(self._n)] += sum(value for value, term in pairs if term is None)
        # LAPACK factors in place whichever of the matrix and its transpose is in Fortran order.
        self._flipped = not matrix.flags.f_contiguous
        with warnings.catch_warnings(action="ignore", category=scipy.linalg.LinAlgWarning):
            self._factors = scipy.linalg.lu_factor(
                matrix.T if self._flipped else matrix, overwrite_a=True, check_finite=False
            )
        if not np.diagonal(self._factors[0]).all():
            raise LinearSolveError("LAPACK LU found the matrix singular")

    @phase("solves")
    def solve(self, block: Block, transposed: bool = False, tolerance: float = 1e-12) -> Array:
        solution = scipy.linalg.lu_solve(self._factors, block, int(transposed != self._flipped), check_finite=False)
        if not np.isfinite(solution).all():
            raise LinearSolveError("LAPACK LU found the matrix singular")
        return np.asfortranarray(solution)


def new_factorization(
    rows: Rows, terms: Sequence[RowSlice | None], plan: Plan, symmetric: bool = False
) -> Factorization | TwoSided | DenseFactorization:
    """The factorization that a plan stands for, with its units in the layout of `rows`."""
    if not plan.recipes:
        return DenseFactorization(rows.n, terms)
    if plan.iterative:
        return TwoSided(rows, terms, plan, symmetric)
    return Factorization(rows, terms, plan.recipes, symmetric, plan.units)
