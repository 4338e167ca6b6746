"""The pencil (A, E): products, and solves with A + qE plus a term of low rank."""

import copy
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, Protocol

import numpy as np

from parric.arrays import Array, Block, RowSlice
from parric.errors import LinearSolveError, SingularMassError
from parric.linalg.blocks.operator import Operator, row_sums
from parric.linalg.blocks.rows import Rows
from parric.linalg.blocks.tall import add_product, side_by_side
from parric.linalg.owner import Owner
from parric.linalg.profile import phase
from parric.linalg.solvers.costs import ADI
from parric.linalg.solvers.definite import MassMatrix
from parric.linalg.solvers.groups import Groups
from parric.linalg.solvers.halved import Shifted, shifted_factorization
from parric.linalg.solvers.plan import Plan, make_plan

log = logging.getLogger(__name__)

# More shifts in one step make its small matrix ill-conditioned, and adapt too late.
_MOST_SHIFTS = 4


@dataclass
class Work:
    """How many shifts a pencil has factored so far, and those of its last solve."""

    factorizations: int = 0
    shifts: tuple[complex, ...] = ()


class ShiftedSolves(Owner):
    """inv(A + qE) for a few shifts at once. Groups of ranks share out first the shifts, then the columns."""

    def __init__(self, A: Operator, E: Operator, choices: tuple[str, int | None], units: Block | None) -> None:
        super().__init__()
        self._A, self._E, self.choices, self._units = A, E, choices, units
        self.work = Work()
        self._held: complex | None = None

    @cached_property
    def plan(self) -> Plan:
        return self.plan_for(None)

    @phase("set-up")
    def plan_for(self, ranks: int | None) -> Plan:
        terms = [self._A.part, self._E.part]
        return make_plan(self._A.rows, terms, *self.choices, ADI, self.symmetric, ranks, self._units)

    @property
    def symmetric(self) -> bool:
        return self._A.matrix is not None and self._A.symmetric and self._E.symmetric

    @cached_property
    def groups(self) -> Groups:
        return self.own(Groups(self._A.rows, self.plan.group_size, self.plan.group_count))

    @cached_property
    @phase("set-up")
    def factorization(self) -> Shifted | None:
        """This rank's group's, or None on a rank that is left over."""
        groups, symmetric, plan = self.groups, self.symmetric, self.groups.within(self.plan)
        terms = [None if part is None else groups.replicate(part) for part in (self._A.part, self._E.part)]
        if groups.rows is None:
            return None
        return self.own(shifted_factorization(groups.rows, terms, plan, symmetric))

    def release(self) -> None:
        """Free the factors, to make room. A later solve factors again."""
        if self._held is not None and self.factorization is not None:
            self.factorization.release()
        self._held, self.work.shifts = None, ()

    def solve(
        self, shifts: tuple[complex, ...], block: Block, transposed: bool, tolerance: float, apart: bool = False
    ) -> Block:
        """The solutions side by side. With `apart`, each shift has its own part of the block, real if it is."""
        try:
            return self._solve(shifts, block, transposed, tolerance, apart)
        except LinearSolveError as error:
            if self.plan.fallback is None:
                raise
            log.info("%s; moving to direct solves", error)
        self.destroy()
        del self.groups, self.factorization
        self.plan, self._held = self.plan.fallback, None
        pairs = zip(shifts, np.hsplit(block, len(shifts)) if apart else [block] * len(shifts), strict=True)
        return side_by_side([self._solve((shift,), part, transposed, tolerance, False) for shift, part in pairs])

    def _solve(
        self, shifts: tuple[complex, ...], block: Block, transposed: bool, tolerance: float, apart: bool
    ) -> Block:
        groups, factorization, width = self.groups, self.factorization, block.shape[1] // (len(shifts) if apart else 1)
        if not width:
            return block
        self.work.factorizations += len(set(shifts) - set(self.work.shifts))
        self.work.shifts = shifts
        tasks = _share(len(shifts), width, groups.count)
        places = [slice(which * width + columns.start, which * width + columns.stop) for which, columns in tasks]
        part = groups.distribute(block, places if apart else [columns for _, columns in tasks])
        # Waiting for the slowest group happens in `working`.
        with phase("exchange"), groups.working():
            if factorization is not None and groups.index is not None and part.shape[1]:
                shift = shifts[tasks[groups.index][0]]
                if shift != self._held:
                    self._held = None
                    factorization.factor([1.0, shift])
                    self._held = shift
                real = apart and not shift.imag
                part = factorization.solve(np.asfortranarray(part.real) if real else part, transposed, tolerance)
        if any(shift.imag for shift in shifts):
            part = part.astype(complex, copy=False)
        return groups.collect(part, places)


def _share(shifts: int, columns: int, groups: int) -> list[tuple[int, slice]]:
    """For each group, its shift and its columns."""
    tasks = []
    for shift in range(shifts):
        members = len(range(shift, groups, shifts))
        bounds = [-(-columns * member // members) for member in range(members + 1)]
        tasks += [(shift, slice(low, high)) for low, high in pairwise(bounds)]
    return tasks


class FinitePart(Protocol):
    """Of a pencil with a singular E. `speed` is about the largest modulus of its `order` finite eigenvalues."""

    order: int

    @property
    def speed(self) -> float: ...

    @property
    def norm(self) -> float: ...

    @property
    def deflated(self) -> Any: ...

    def inverse(self, block: Block, transposed: bool) -> Block:
        """inv(E) block within the finite part."""


class Pencil(Owner):
    """A and E by this rank's rows; E is None for the identity. All calls are collective.

    Products may return their argument, so results are to be read, not changed in place. Solves return new blocks.
    `units` are those of a Plan.
    """

    def __init__(
        self,
        rows: Rows,
        A: RowSlice,
        E: RowSlice | None,
        linear_solver: str = "auto",
        group_size: int | None = None,
        units: Block | None = None,
    ) -> None:
        super().__init__()
        self.rows = rows
        self.A, self.E = self.own(Operator(rows, A)), self.own(Operator(rows, E))
        self.solves = self.own(ShiftedSolves(self.A, self.E, (linear_solver, group_size), units))
        self.mass = MassMatrix(self.E)
        self.transposed = False
        self.finite: FinitePart | None = None
        # What the layers above have found out about it, by type.
        self.kept: dict[type, Any] = {}

    @property
    def T(self) -> "Pencil":
        """The pencil (A', E'). It shares this one's matrices and factorizations."""
        other = copy.copy(self)
        other.transposed = not self.transposed
        return other

    @property
    def simultaneous_shifts(self) -> int:
        return min(self.solves.plan.group_count, _MOST_SHIFTS)

    @property
    def order(self) -> int:
        """The number of finite eigenvalues."""
        return self.rows.n if self.finite is None else self.finite.order

    @phase("set-up")
    def require_regular_E(self) -> None:
        """Unless its finite part is known."""
        if self.finite is None and not self.mass.regular:
            raise SingularMassError("E is singular to working precision")

    def solve_E_roughly(self, block: Block) -> Block:
        """A block of states for one of equations, within the finite part and of the right orders of magnitude."""
        if self.finite is not None:
            return self.finite.inverse(block, self.transposed)
        return block if self.E.part is None else block / row_sums(self.E.part)[:, None]

    def as_states(self, block: Block) -> Block:
        """Directions for a search, from right-hand sides. With a regular E, any will do as they are."""
        return block if self.finite is None else self.solve_E_roughly(block)

    def random(self, columns: int, seed: int) -> Block:
        """Right-hand sides with a standard normal part in each finite mode, and none in the others."""
        block = self.rows.random(columns, seed)
        return block if self.finite is None else self.apply_E(self.finite.inverse(block, self.transposed))

    def apply_A(self, block: Block) -> Block:
        return self.A.apply(block, self.transposed)

    def apply_E(self, block: Block) -> Block:
        return self.E.apply(block, self.transposed)

    def solve(
        self,
        shifts: Sequence[complex],
        block: Block,
        minus: tuple[Block, Block] | None = None,
        tolerance: float = 1e-12,
    ) -> list[Block]:
        """inv(A - UV' + qE) block for each shift q, with `minus` = (U, V), by the Woodbury identity.

        Takes up to `simultaneous_shifts` shifts, and factors only those that differ from the last call's.
        `tolerance` is the relative residual asked of an iterative solver.
        """
        width = block.shape[1]
        U, V = minus or (block[:, :0], block[:, :0])
        right = side_by_side([block, U]) if U.shape[1] else block
        joined = self.solves.solve(tuple(map(complex, shifts)), right, self.transposed, tolerance)
        solutions = [
            solution if shift.imag or np.iscomplexobj(block) else np.asfortranarray(solution.real)
            for shift, solution in zip(shifts, np.hsplit(joined, len(shifts)), strict=True)
        ]
        if not U.shape[1]:
            return solutions
        products = self.rows.sum(np.array([V.T @ solution for solution in solutions]))
        for solution, product in zip(solutions, products, strict=True):
            correction = woodbury(product if np.iscomplexobj(solution) else product.real)
            add_product(solution[:, :width], solution[:, width:], correction)
        return [solution[:, :width] for solution in solutions]


def woodbury(product: Array) -> Array:
    """From V' inv(M) [block, U], the multiple of inv(M) U that turns inv(M) block into inv(M - UV') block."""
    rank = len(product)
    width = product.shape[1] - rank
    try:
        return np.linalg.solve(np.eye(rank) - product[:, width:], product[:, :width])
    except np.linalg.LinAlgError:
        raise LinearSolveError("a shifted matrix is singular with its feedback term") from None
