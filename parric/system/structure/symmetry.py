"""The units of the equations of motion in which M and K are symmetric. All calls are collective."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse

from parric.arrays import Array, Block, RowSlice
from parric.linalg.blocks.graph import Halo, looked_up
from parric.linalg.blocks.operator import Operator, diagonal, transpose
from parric.linalg.blocks.rows import Rows

# A coupling below this part of the diagonal may be what is left of terms that cancel, and tells no ratio.
_WEAK = 1e-4
_ROUNDING = 1e-13


def is_symmetric(matrix: Operator) -> bool:
    """To some hundred rounding units, judged by a random vector and in any units of the unknowns."""
    rows = matrix.rows
    roots = np.sqrt(abs(diagonal(rows, matrix.part)))[:, None]
    probe = rows.random(1, seed=11) / np.where(roots > 0, roots, 1.0)
    return rows.all(bool((abs(matrix.apply(probe) - matrix.apply(probe, True)) <= _ROUNDING * roots).all()))


def symmetrizing_weights(rows: Rows, matrices: Sequence[RowSlice]) -> Block:
    """Factors for the rows that make the matrices symmetric, if any do: the masses, where they were divided out."""
    edges = []
    for part in matrices:
        both, roots = scipy.sparse.coo_matrix(part + 1j * transpose(rows, part)), np.sqrt(abs(diagonal(rows, part)))
        here, there = both.data.real, both.data.imag
        strong = here * there > (_WEAK * roots[both.row] * looked_up(rows, roots, both.col)) ** 2
        edges.append((both.row[strong] + rows.start, both.col[strong], there[strong] / here[strong]))
    return _potentials(rows, *map(np.concatenate, zip(*edges, strict=True)))


def _potentials(rows: Rows, heads: Array, tails: Array, ratios: Array) -> Block:
    """Values with value[head] = ratio value[tail] on a spanning forest. Each edge is given in both directions.

    In each round a node hangs itself on its least neighbour, and the trees become the nodes of the next round.
    """
    labels, values = np.arange(rows.start, rows.stop), np.ones(rows.count)
    while rows.sum(np.count_nonzero(apart := heads != tails)):
        heads, tails, ratios = heads[apart], tails[apart], ratios[apart]
        halo = Halo(rows, heads)
        least, steps = halo.indices.copy(), np.full(len(halo.indices), np.inf)
        np.minimum.at(least, halo.places, tails)
        parents = halo.reduce(least, np.minimum)
        chosen = halo.spread(parents)[halo.places] == tails
        steps[halo.places[chosen]] = ratios[chosen]
        steps = np.nan_to_num(halo.reduce(steps, np.minimum), posinf=1.0)
        while not rows.all(np.array_equal(parents, ancestors := looked_up(rows, parents, parents))):
            steps, parents = steps * looked_up(rows, steps, parents), ancestors
        values, labels = values * looked_up(rows, steps, labels), looked_up(rows, parents, labels)
        ratios = ratios * looked_up(rows, steps, tails) / looked_up(rows, steps, heads)
        heads, tails = looked_up(rows, parents, heads), looked_up(rows, parents, tails)
    return values
