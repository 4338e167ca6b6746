"""The units of the equations of motion in which M and K are symmetric. All calls are collective."""

import numpy as np
import scipy.sparse

from parric.arrays import Array, Block, RowSlice
from parric.linalg.blocks.graph import Halo, looked_up
from parric.linalg.blocks.operator import Operator, diagonal, transpose
from parric.linalg.blocks.rows import Rows

# A coupling below this part of the diagonal may be what is left of terms that cancel, and is used last.
_WEAK = 1e-4
_ROUNDING = 1e-13


def is_symmetric(matrix: Operator) -> bool:
    """To some hundred rounding units, judged by a random vector and in any units of the unknowns."""
    rows = matrix.rows
    roots = np.sqrt(abs(diagonal(rows, matrix.part)))[:, None]
    probe = rows.random(1, seed=11) / np.where(roots > 0, roots, 1.0)
    return rows.all(bool((abs(matrix.apply(probe) - matrix.apply(probe, True)) <= _ROUNDING * roots).all()))


def symmetrizing_weights(rows: Rows, M: RowSlice, K: RowSlice, D: RowSlice) -> Block:
    """Factors for the rows that make M and K symmetric, if any do: the masses, where they were divided out.

    The damping need not be symmetric, so it only joins the parts that nothing else does.
    """
    forest = np.arange(rows.start, rows.stop), np.ones(rows.count)
    strong: list[tuple[Array, Array, Array]] = []
    weak = strong.copy()
    for part in (M, K, D):
        both, roots = scipy.sparse.coo_matrix(part + 1j * transpose(rows, part)), np.sqrt(abs(diagonal(rows, part)))
        here, there = both.data.real, both.data.imag
        sure = (here * there > (_WEAK * roots[both.row] * looked_up(rows, roots, both.col)) ** 2) & (part is not D)
        for edges, kept in ((strong, sure), (weak, (here * there > 0) & ~sure)):
            edges.append((both.row[kept] + rows.start, both.col[kept], there[kept] / here[kept]))
    for heads, tails, ratios in strong + weak:
        forest = _joined(rows, *forest, heads, tails, ratios)
    return forest[1]


def _joined(rows: Rows, roots: Block, values: Block, heads: Array, tails: Array, ratios: Array) -> tuple[Block, Block]:
    """A forest, as each node's root and its value over the root's, grown by edges with value[head] = ratio value[tail].

    Each edge is given in both directions. In each round, every tree hangs itself on its least neighbour.
    """
    parents, steps = roots, values
    while True:
        ratios = ratios * looked_up(rows, steps, tails) / looked_up(rows, steps, heads)
        heads, tails = looked_up(rows, parents, heads), looked_up(rows, parents, tails)
        if not rows.sum(np.count_nonzero(apart := heads != tails)):
            return roots, values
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
        roots, values = looked_up(rows, parents, roots), values * looked_up(rows, steps, roots)
