"""One PETSc KSP on one sparsity pattern, whose values may change."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from parric.arrays import Block, RowSlice
from parric.errors import InputError, LinearSolveError
from parric.linalg.blocks.operator import ColumnMap, largest_index, petsc_csr, petsc_matrix
from parric.linalg.blocks.rows import Rows
from parric.linalg.blocks.tall import side_by_side
from parric.linalg.failure import failed_everywhere
from parric.linalg.owner import Owner
from parric.linalg.ranks import is_out_of_memory, last_line
from parric.linalg.runtime import default_options, has_complex_scalars, petsc, user_option
from parric.linalg.solvers.leaves import MergedLeaves, merged_leaves

_UNKNOWN_TYPE = 86
# Failed allocations in the analysis and later, and the limit of ICNTL(23).
_MUMPS_MEMORY = (-5, -7, -13, -19)


@dataclass(frozen=True)
class Recipe:
    """A way to solve, as PETSc options. The user's own options win over them."""

    name: str
    options: dict[str, Any] = field(default_factory=dict)
    # Only for a symmetric matrix with a positive diagonal.
    needs_definite: bool = False
    iterative: bool = False
    # Hand PETSc the matrix in the ordering and pattern of `leaves.merged_leaves`.
    merged_leaves: bool = False
    # Only for a well-conditioned matrix, such as one with a large shift.
    needs_easy: bool = False


class KrylovSolver(Owner):
    """Solves with a real sparse matrix. The symbolic analysis is done once. All calls are collective."""

    def __init__(self, rows: Rows, recipe: Recipe, block_size: int = 1) -> None:
        super().__init__()
        self.rows, self.recipe = rows, recipe
        self._block_size = block_size if recipe.iterative else 1
        self._leaves: MergedLeaves | None = None
        self._start()

    def _start(self) -> None:
        self.matrix: Any = None
        self._ksp = self.own(petsc().KSP().create(self.rows.comm))

    def set_up(self, part: RowSlice, keep_preconditioner: bool = False) -> None:
        """Take new values, and factor them or build their preconditioner."""
        PETSc = petsc()
        if self.matrix is not None and self._mumps_status() < 0:
            # After one factorization has failed, PETSc skips all later ones.
            self.destroy()
            self._start()
        first = self.matrix is None
        if self.recipe.merged_leaves:
            self._leaves = self._leaves or merged_leaves(self.rows, part)
            part = self._leaves.matrix(part)
        if first:
            self.matrix = self.own(petsc_matrix(self.rows, part, self._block_size))
            self._map = self.own(ColumnMap(self.matrix))
        else:
            self.matrix.setValuesCSR(*petsc_csr(part))
            self.matrix.assemble()
        if self.recipe.needs_definite:
            self.matrix.setOption(PETSc.Mat.Option.SPD, True)
        # Without this, setUp keeps the old factors.
        self._ksp.setOperators(self.matrix)
        self._ksp.getPC().setReusePreconditioner(keep_preconditioner)
        with self._failures(), default_options(self.recipe.options):
            if first:
                self._ksp.setFromOptions()
            self._ksp.setUp()
        self._require_memory()

    @contextmanager
    def _failures(self) -> Iterator[None]:
        try:
            yield
        except petsc().Error as error:
            if is_out_of_memory(error):
                raise self._out_of_memory(last_line(error)) from None
            with suppress(petsc().Error):
                self._require_memory()
            if not failed_everywhere(self.rows.comm, f"KSP {error.ierr}"):
                raise
            if error.ierr == _UNKNOWN_TYPE:
                raise InputError(f"a PETSc option names a solver that this build lacks: {last_line(error)}") from None
            raise LinearSolveError(f"{self.recipe.name} failed: {last_line(error)}") from None

    def _require_memory(self) -> None:
        if (status := self._mumps_status()) in _MUMPS_MEMORY:
            raise self._out_of_memory(f"INFOG(1) = {status}")

    def _out_of_memory(self, cause: str) -> MemoryError:
        """No LinearSolveError: every other recipe needs more, and the matrix is not to blame."""
        advice = "" if self.recipe.iterative else ", a larger --group-size, or --linear-solver iterative"
        return MemoryError(f"{self.recipe.name} failed ({cause}); try more nodes{advice}")

    def _mumps_status(self) -> int:
        """The same on all ranks."""
        pc = self._ksp.getPC()
        factored = pc.getType() in ("lu", "cholesky") and pc.getFactorSolverType() == "mumps"
        return pc.getFactorMatrix().getMumpsInfog(1) if factored else 0

    @property
    def _factors(self) -> Any:
        """The factored matrix, or None where the user or the recipe asks for more than one application of it."""
        pc = self._ksp.getPC()
        direct = self._ksp.getType() == "preonly" and pc.getType() in ("lu", "cholesky")
        return pc.getFactorMatrix() if direct else None

    @property
    def direct(self) -> bool:
        return self._ksp.getType() == "preonly"

    def found_positive_pivots(self) -> bool:
        """Whether this is a Cholesky factorization that shows the matrix to be positive definite."""
        factors, pc = self._factors, self._ksp.getPC()
        if factors is None or pc.getType() != "cholesky":
            return False
        if pc.getFactorSolverType() == "mumps":
            # Complex MUMPS does not count negative pivots.
            return not has_complex_scalars() and factors.getMumpsInfog(1) >= 0 and factors.getMumpsInfog(12) == 0
        if pc.getFactorSolverType() == "cholmod":
            return user_option("mat_cholmod_final_ll") is None and "mat_cholmod_final_ll" in self.recipe.options
        try:
            return bool(factors.getInertia()[2] == self.rows.n)
        except petsc().Error:
            return False

    def multiply(self, block: Block, transposed: bool) -> Block:
        return self._reordered(partial(self._map, self.matrix.multTranspose if transposed else self.matrix.mult), block)

    def _reordered(self, call: Callable[[Block], Block], block: Block) -> Block:
        return call(block) if self._leaves is None else self._leaves.through(call, block)

    def solve(self, block: Block, transposed: bool, tolerance: float) -> Block:
        """The solution as PETSc gives it, unchecked. `tolerance` is the relative residual for an iterative solve."""
        return self._reordered(partial(self._solve, transposed=transposed, tolerance=tolerance), block)

    def _solve(self, block: Block, transposed: bool, tolerance: float) -> Block:
        factors = self._factors
        package = None if factors is None else self._ksp.getPC().getFactorSolverType()
        with self._failures():
            if package == "mumps":
                _prepare_mumps(factors, transposed, self.recipe.name)
            if package in ("mumps", "cholmod"):
                # PETSc counts the entries of all right-hand sides in one index.
                most = max(largest_index() // self.rows.n, 1)
                parts = [self._solve_at_once(factors, block[:, k : k + most]) for k in range(0, block.shape[1], most)]
                return parts[0] if len(parts) == 1 else side_by_side([block[:, :0], *parts])
            if "ksp_rtol" in self.recipe.options:
                self._ksp.setTolerances(rtol=tolerance)
            with default_options(self.recipe.options if self.recipe.iterative else {}):
                return self._map(self._ksp.solveTranspose if transposed else self._ksp.solve, block)

    def _solve_at_once(self, factors: Any, block: Block) -> Block:
        PETSc = petsc()
        block = np.require(block, PETSc.ScalarType, ["F", "W"])
        result = np.empty_like(block)
        sizes = ((self.rows.count, self.rows.n), (PETSc.DECIDE, block.shape[1]))
        with Owner() as scope:
            right_sides, solutions = (
                scope.own(PETSc.Mat().createDense(sizes, array=array.ravel("F"), comm=self.rows.comm))
                for array in (block, result)
            )
            right_sides.assemble()
            solutions.assemble()
            factors.matSolve(right_sides, solutions)
        return np.asfortranarray(result.real)


def _prepare_mumps(factors: Any, transposed: bool, name: str) -> None:
    status = factors.getMumpsInfog(1)
    if status < 0:
        cause = "the matrix is singular" if status == -10 else "see the MUMPS manual"
        raise LinearSolveError(f"{name} failed with INFOG(1) = {status}: {cause}")
    # petsc4py has no transposed block solve, but MUMPS has a switch for it.
    factors.setMumpsIcntl(9, 0 if transposed else 1)
