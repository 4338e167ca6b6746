"""Sparse solves that are checked by their residual, refined, and handed to a safer solver if that fails."""

import logging
from collections.abc import Sequence

import numpy as np

from parric.arrays import Block, RowSlice
from parric.errors import LinearSolveError
from parric.linalg.blocks.operator import diagonal, row_sums
from parric.linalg.blocks.rows import Rows
from parric.linalg.owner import Owner
from parric.linalg.profile import phase
from parric.linalg.solvers.ksp import KrylovSolver, Recipe

log = logging.getLogger(__name__)

_BACKWARD_ERROR = 2e-14
_WORST_BACKWARD_ERROR = 1e-12
_REFINEMENTS = 3


class CheckedSolver(Owner):
    """A real matrix, and the first of the recipes that solves with it accurately."""

    def __init__(self, rows: Rows, recipes: Sequence[Recipe], block_size: int = 1) -> None:
        super().__init__()
        self._rows, self._recipes, self._block_size = rows, list(recipes), block_size
        self._all_recipes = tuple(recipes)
        self._solver: KrylovSolver | None = None
        self._owned.callback(self.release)

    @property
    def name(self) -> str:
        return self._recipes[0].name

    @property
    def definite_sign(self) -> int:
        return self._sign if self._solver is not None and self._solver.found_positive_pivots() else 0

    def set_up(self, part: RowSlice, near: bool = False) -> None:
        """`near` says that the last preconditioner of an iterative solver will do."""
        entries = diagonal(self._rows, part)
        positive, negative = self._rows.sum(np.array([(entries > 0).sum(), (entries < 0).sum()]))
        self._sign = -1 if negative > positive else 1
        part.data *= self._sign
        self._part, self._weights = part, row_sums(part)
        while self._recipes[0].needs_definite and max(positive, negative) < self._rows.n:
            self._move_on(LinearSolveError("the matrix is not definite"))
        self._start(near)

    @phase("factorizations")
    def _start(self, near: bool = False) -> None:
        while True:
            recipe = self._recipes[0]
            keep_preconditioner = near and recipe.iterative and self._solver is not None
            self._solver = self._solver or KrylovSolver(self._rows, recipe, self._block_size)
            try:
                return self._solver.set_up(self._part, keep_preconditioner)
            except LinearSolveError as error:
                self._move_on(error)

    def _move_on(self, error: LinearSolveError) -> None:
        self.release()
        if len(self._recipes) == 1:
            # The matrix is to blame, so the next one starts with the fastest recipe again.
            self._recipes = list(self._all_recipes)
            raise error
        del self._recipes[0]
        log.debug("%s; trying %s", error, self.name)

    def release(self) -> None:
        if self._solver is not None:
            self._solver.destroy()
        self._solver = None

    def solve(self, block: Block, transposed: bool, tolerance: float) -> Block:
        if not block.shape[1]:
            return np.zeros(block.shape, order="F")
        if not self._recipes[0].iterative:
            return self._solve(block, transposed, tolerance)
        # Far from a point port, a column can be so small that the squares in a Krylov method underflow.
        sizes = np.ldexp(1.0, np.frexp(self._rows.sum(abs(block).sum(axis=0)))[1])
        return self._solve(block / sizes, transposed, tolerance) * sizes

    def _solve(self, block: Block, transposed: bool, tolerance: float) -> Block:
        while True:
            if self._solver is None:
                self._start()
            try:
                solution = self._refined(block, transposed and not self._recipes[0].needs_definite, tolerance)
            except LinearSolveError as error:
                self._move_on(error)
            else:
                return solution if self._sign > 0 else np.negative(solution, out=solution)

    def _refined(self, block: Block, transposed: bool, tolerance: float) -> Block:
        solver = self._solver
        assert solver is not None
        # One random combination of the columns shows an error in any of them, at the cost of one product.
        norms = np.sqrt(self._rows.sum(np.einsum("ij,ij->j", block, block)))
        mix = np.random.default_rng(0).uniform(1, 2, len(norms)) / np.where(norms > 0, norms, 1)
        b = block @ mix
        solution = solver.solve(block, transposed, tolerance)
        for refinement in range(_REFINEMENTS + 1):
            with np.errstate(all="ignore"):
                x = solution @ mix
                parts = (solver.multiply(x[:, None], transposed)[:, 0] - b, self._weights * x, b)
                residual, image, size = np.sqrt(self._rows.sum(np.array([part @ part for part in parts])))
            if not np.isfinite(residual + image):
                raise LinearSolveError(f"{self.name} found the matrix singular, or diverged")
            backward_error = _WORST_BACKWARD_ERROR if refinement else _BACKWARD_ERROR
            if residual <= backward_error * (image + size) + (0 if solver.direct else tolerance * (mix * norms).sum()):
                return solution
            if refinement < _REFINEMENTS:
                solution += solver.solve(block - solver.multiply(solution, transposed), transposed, 1e-2)
        raise LinearSolveError(f"{self.name} left a relative residual of {residual / size:.1e} in a linear solve")
