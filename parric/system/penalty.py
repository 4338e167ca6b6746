"""The nodes of a structure that a penalty on the diagonal of K holds at zero."""

import numpy as np

from parric.arrays import Block, RowSlice
from parric.linalg.blocks.graph import looked_up
from parric.linalg.blocks.links import find_links
from parric.linalg.blocks.operator import diagonal, diagonal_matrix, row_sums, transpose
from parric.linalg.blocks.rows import Rows
from parric.system.scaling import reciprocal

# A state is pinned if it is so much faster or stiffer than the others, and so little passes through it.
PENALTY = 1e9
# A force this many times the largest on a free node moves its node on purpose.
_DRIVEN = 1e3


def clamped_states(rows: Rows, A: RowSlice, E: RowSlice | None, inputs: Block) -> Block:
    """Collective. Their displacements and velocities. `inputs` has a size for each equation."""
    links, nothing = find_links(rows, A, E), np.zeros(rows.count, bool)
    if links is None or not links.simple:
        return nothing
    K = links.stiffness(A)
    springs, masses = diagonal(rows, K), np.ones(rows.count) if E is None else diagonal(rows, E)
    squares = springs * reciprocal(masses)
    if rows.max(squares.max(initial=0.0)) < PENALTY * -rows.max(-squares[squares > 0].min(initial=np.inf)):
        return nothing
    couplings = abs(K - diagonal_matrix(rows, springs))
    mirrored = transpose(rows, couplings)
    loops, compliances = couplings.multiply(mirrored).tocsr(), abs(reciprocal(springs))
    loops.data *= looked_up(rows, compliances, loops.indices)
    idle = (squares > 0) & (row_sums(loops) * compliances * PENALTY < 1) & (row_sums(couplings + mirrored) > 0)
    others = np.log(squares[(squares > 0) & ~idle])
    total, count = rows.sum(np.array([others.sum(), len(others)]))
    forces = inputs * np.sqrt(abs(reciprocal(masses)))
    undriven = forces <= _DRIVEN * rows.max(forces[~idle].max(initial=0.0))
    clamped = idle & undriven & (squares > PENALTY * np.exp(total / count) if count else False)
    return clamped | links.swapped(clamped)
