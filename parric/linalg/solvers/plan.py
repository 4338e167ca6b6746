"""Choosing the linear solver and the groups of ranks from the matrix, the memory and the rank count."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from parric.arrays import RowSlice
from parric.errors import InputError
from parric.linalg.blocks.rows import Rows
from parric.linalg.memory import memory_per_rank
from parric.linalg.ranks import on_root
from parric.linalg.runtime import has_package
from parric.linalg.solvers.ksp import Recipe
from parric.linalg.solvers.recipes import (
    LARGE_FRONTS,
    direct_recipes,
    iterative_recipes,
    parallel_packages,
    user_chose_solver,
    user_wants_iterative,
)

log = logging.getLogger(__name__)

# More groups than this find neither shifts nor columns to work on.
_MOST_GROUPS = 16
# At this many flops per unknown, the factorizations of a run cost what its multigrid solves would.
_ITERATIVE_FLOPS = 1e6
_LARGEST_SHARED_PATTERN = 2e7
_SMALL_CORE, _FEW_NEIGHBOURS = 20, 12


@dataclass(frozen=True)
class Plan:
    """`recipes` is empty for dense matrices, which go to LAPACK."""

    recipes: tuple[Recipe, ...]
    group_size: int
    group_count: int
    # A factorization's time over that of a solve and update with a few columns.
    factor_cost: float
    flops_per_row: float = 0.0

    @property
    def iterative(self) -> bool:
        return bool(self.recipes) and self.recipes[0].iterative


def make_plan(
    rows: Rows, terms: Sequence[RowSlice | None], linear_solver: str = "auto", group_size: int | None = None
) -> Plan:
    """Collective. How to solve with combinations of the terms, of which None is the identity."""
    ranks = rows.comm.size
    if group_size is not None and not 1 <= group_size <= ranks:
        raise InputError(f"the group size must lie between 1 and the number of ranks, {ranks}; got {group_size}")
    parts = [term for term in terms if term is not None]
    if linear_solver != "iterative" and not all(scipy.sparse.issparse(part) for part in parts):
        return Plan((), 1, min(ranks, _MOST_GROUPS), factor_cost=max(rows.n / 100, 1.0))

    width = separator_size(rows, parts)
    # Nested dissection's counts, with constants fitted on grids in two and three dimensions.
    entries = min(6 * rows.n * np.log2(width + 1) + 15 * width**2, rows.n**2.0)
    flops_per_row = min(20.0 * width**3, rows.n**3.0) / rows.n
    ranks_to_fit = int(np.ceil(16 * entries / (0.5 * memory_per_rank(rows.comm))))
    largest_group = ranks if parallel_packages() else 1
    too_large = flops_per_row > _ITERATIVE_FLOPS or ranks_to_fit > largest_group
    if linear_solver == "iterative" or user_wants_iterative() or (linear_solver == "auto" and too_large):
        size = group_size or ranks
        recipes = iterative_recipes()
        if linear_solver == "auto" and not user_chose_solver() and ranks_to_fit <= size <= largest_group:
            recipes += direct_recipes(size, flops_per_row)
        return Plan(tuple(recipes), size, ranks // size, factor_cost=0.3)

    if not has_package("mumps"):
        log.info("this PETSc build has no MUMPS: using the factorizations that it has")
    if group_size is None:
        spare_ranks = ranks // _MOST_GROUPS if flops_per_row > LARGE_FRONTS else 1
        size = min(max(ranks_to_fit, spare_ranks, 1), largest_group)
        count = min(ranks // size, _MOST_GROUPS)
    elif group_size > largest_group:
        log.warning("groups of more than one rank need MUMPS or SuperLU_DIST: using groups of one")
        size, count = 1, ranks
    else:
        size, count = group_size, ranks // group_size
    factor_cost = min(0.7 + flops_per_row / 1e3, 2.5) + flops_per_row / 5e4
    return Plan(tuple(direct_recipes(size, flops_per_row)), size, count, factor_cost, flops_per_row)


def one_at_a_time(rows: Rows, terms: Sequence[RowSlice], linear_solver: str, group_size: int | None) -> Plan:
    """Collective. For a stiffness matrix, on which multigrid is weak, with no second shift to give another group."""
    plan = make_plan(rows, terms, "direct" if linear_solver == "auto" else linear_solver, group_size)
    size = min(rows.comm.size, _MOST_GROUPS) if parallel_packages() else 1
    if group_size is None and not plan.iterative and plan.flops_per_row > LARGE_FRONTS and size > plan.group_size:
        plan = replace(plan, recipes=tuple(direct_recipes(size, plan.flops_per_row)), group_size=size)
    return replace(plan, group_count=1)


def separator_size(rows: Rows, parts: Sequence[RowSlice]) -> float:
    """Collective. An estimate of how many unknowns it takes to cut the graph of the matrices in two."""
    if not parts:
        return 1.0
    pattern = scipy.sparse.csr_matrix(parts[0]).astype(bool)
    for part in parts[1:]:
        pattern = pattern + scipy.sparse.csr_matrix(part).astype(bool)
    if rows.comm.size > 1 and rows.sum(pattern.nnz) > _LARGEST_SHARED_PATTERN:
        # Too large for one rank. What a rank needs from those before it is a separator too, if a poorer one.
        halo = np.unique(pattern.indices[pattern.indices < rows.start]).size
        return max(float(np.median(rows.comm.allgather(halo)[1:])), 1.0)
    whole = rows.gather(pattern)
    return on_root(rows.comm, lambda: _narrowest(whole))


def _narrowest(pattern: RowSlice) -> float:
    """The levels of a network, such as a circuit, are wide but cause no fill: most of its nodes have few neighbours."""
    width = _middle_level_size(pattern)
    if width < _SMALL_CORE or np.mean(np.diff(pattern.indptr) <= 4) < 0.4:
        return width
    pattern = pattern + pattern.T + scipy.sparse.identity(pattern.shape[0], bool)
    while (n := pattern.shape[0]) > _SMALL_CORE:
        degrees = np.diff(pattern.indptr).astype(np.int64)
        keys = degrees * n + np.random.default_rng(0).permutation(n)
        leaving = (keys == np.minimum.reduceat(keys[pattern.indices], pattern.indptr[:-1])) & (
            degrees <= _FEW_NEIGHBOURS
        )
        if not 0.02 * n <= leaving.sum() < n:
            break
        rest = pattern[~leaving]
        pattern = rest[:, ~leaving] + rest[:, leaving] @ rest[:, leaving].T
    return min(width, _middle_level_size(pattern))


def _middle_level_size(pattern: RowSlice) -> float:
    """The size of the middle level of a breadth-first search from the rim of the graph's largest part."""
    from scipy.sparse.csgraph import breadth_first_order, connected_components

    n = pattern.shape[0]
    pattern = pattern.astype(float)
    degrees = np.diff(pattern.indptr)
    hubs = degrees > 10 * max(degrees.mean(), np.sqrt(n) / 10)
    if hubs.any():
        # An ordering puts them last, where they cause little fill; here they would shorten every path.
        pattern = pattern[~hubs][:, ~hubs]
    order = breadth_first_order(pattern, 0, return_predecessors=False)
    if len(order) < n / 2:
        pattern = pattern + pattern.T
        labels = connected_components(pattern)[1]
        start = np.argmax(labels == np.bincount(labels).argmax())
        order = breadth_first_order(pattern, start, return_predecessors=False)
    order, predecessors = breadth_first_order(pattern, order[-1])
    # A vertex stands about one level's length behind its predecessor in the queue.
    place = np.empty(n, int)
    place[order] = np.arange(len(order))
    middle = order[len(order) // 4 + 1 : 3 * len(order) // 4 + 1]
    distances = place[middle] - place[predecessors[middle]]
    return float(np.median(distances)) + hubs.sum() if len(middle) else 1.0
