"""Choosing the linear solver and the groups of ranks from the matrix, the memory and the rank count."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import scipy.sparse

from parric.arrays import Block, RowSlice
from parric.errors import InputError
from parric.linalg.blocks.rows import Rows
from parric.linalg.memory import memory_per_rank
from parric.linalg.runtime import has_package
from parric.linalg.solvers.costs import ADI, FEW_POLES, ONE_POLE, SWEEP, Shape, Work
from parric.linalg.solvers.ksp import Recipe
from parric.linalg.solvers.recipes import (
    SMALL_FRONTS,
    direct_recipes,
    iterative_recipes,
    parallel_packages,
    user_chose_solver,
    user_wants_iterative,
)

log = logging.getLogger(__name__)

# In steps. From here on, EBA's orthogonalization costs less than the factorizations that it saves.
EXPENSIVE_FACTORIZATION = 5
# From so many flops per unknown on, multigrid is worth a try on any matrix.
_ITERATIVE_FLOPS = 1e6
# The share of a rank's memory that factors may take.
_ROOM = 0.5


@dataclass(frozen=True, eq=False)
class Plan:
    """`recipes` is empty for dense matrices, which go to LAPACK."""

    recipes: tuple[Recipe, ...]
    group_size: int
    group_count: int
    # A factorization's time over that of a solve and update with a few columns.
    factor_cost: float
    # The model's seconds for all solves of a typical run, and its bytes on a rank of a group.
    seconds: float = 0.0
    memory: float = 0.0
    # What takes over if the recipes fail.
    fallback: "Plan | None" = None
    # This rank's part of a diagonal S. Multigrid needs constants to be smooth, as they are for inv(S) M inv(S).
    units: Block | None = None

    @property
    def iterative(self) -> bool:
        return bool(self.recipes) and self.recipes[0].iterative


def make_plan(
    rows: Rows,
    terms: Sequence[RowSlice | None],
    linear_solver: str = "auto",
    group_size: int | None = None,
    work: Work = ADI,
    symmetric: bool = False,
    ranks: int | None = None,
    units: Block | None = None,
) -> Plan:
    """Collective. How to solve with combinations of the terms, of which None is the identity.

    With `ranks`, it is the plan of another job: one of that many, with all the memory that it needs.
    """
    memory = memory_per_rank(rows.comm) if ranks is None else float("inf")
    ranks = ranks or rows.comm.size
    if group_size is not None and not 1 <= group_size <= ranks:
        raise InputError(f"the group size must lie between 1 and the number of ranks, {ranks}; got {group_size}")
    parts = [term for term in terms if term is not None]
    if linear_solver != "iterative" and not all(scipy.sparse.issparse(part) for part in parts):
        return Plan((), 1, min(ranks, SWEEP.groups), max(rows.n / 100, 1.0), memory=32.0 * rows.n**2)
    plan = chosen_plan(Shape.of(rows, parts, symmetric, units), ranks, memory, linear_solver, group_size, work)
    return replace(plan, units=units) if plan.iterative else plan


def chosen_plan(
    shape: Shape,
    ranks: int,
    memory: float,
    linear_solver: str = "auto",
    group_size: int | None = None,
    work: Work = ADI,
) -> Plan:
    """For `memory` bytes a rank. Not collective."""
    size = group_size or ranks
    multigrid = Plan(
        tuple(iterative_recipes()), size, ranks // size, 0.4, shape.multigrid_seconds(size), shape.multigrid_bytes(size)
    )
    if linear_solver == "iterative" or user_wants_iterative():
        return multigrid
    direct = _direct_plan(shape, ranks, memory, group_size, work)
    if linear_solver == "direct":
        return direct
    if direct.memory > _ROOM * memory:
        return multigrid
    faster = shape.diffusive and shape.flops_per_row >= SMALL_FRONTS and multigrid.seconds < direct.seconds
    if user_chose_solver() or not (faster or shape.flops_per_row > _ITERATIVE_FLOPS):
        return direct
    # Multigrid that needs several times the usual steps has lost its lead.
    steps = int(min(max(40 * direct.seconds / multigrid.seconds, 60), 500))
    return replace(multigrid, recipes=tuple(iterative_recipes(steps)), fallback=direct)


def _direct_plan(shape: Shape, ranks: int, memory: float, group_size: int | None, work: Work) -> Plan:
    """The fastest groups among those that fit, or else those that come nearest to fitting."""
    if not has_package("mumps"):
        log.info("this PETSc build has no MUMPS: using the factorizations that it has")
    if work is ADI and shape.factor_cost >= EXPENSIVE_FACTORIZATION:
        work = FEW_POLES
    if group_size is not None and group_size > 1 and not parallel_packages():
        log.warning("groups of more than one rank need MUMPS or SuperLU_DIST: using groups of one")
        group_size = 1
    if group_size is None:
        counts = range(1, min(ranks, work.groups) + 1)
        shared = [(ranks // count, count) for count in counts if parallel_packages()]
        # Groups beyond the largest useful size come last: they win only by their memory.
        layouts = [(1, counts[-1]), *((min(size, shape.largest_group), count) for size, count in shared), *shared]
    else:
        layouts = [(group_size, ranks // group_size)]

    may_be_complex = work is SWEEP or not (shape.symmetric or work is ONE_POLE)

    def price(layout: tuple[int, int]) -> tuple[float, bool, float]:
        # Small fronts hang in long chains, which ranks cannot share.
        in_vain = layout[0] > 1 and shape.flops_per_row < SMALL_FRONTS
        return (
            max(shape.direct_bytes(layout[0], may_be_complex), _ROOM * memory),
            in_vain,
            shape.direct_seconds(work, *layout),
        )

    size, count = min(layouts, key=price)
    recipes = tuple(direct_recipes(size, shape.flops_per_row))
    return Plan(
        recipes, size, count, shape.factor_cost, price((size, count))[-1], shape.direct_bytes(size, work is SWEEP)
    )
