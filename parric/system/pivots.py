"""Which equation gives the derivative of which state."""

import numpy as np
import scipy.sparse

from parric.arrays import Array, Block, RowSlice
from parric.linalg.blocks.operator import diagonal
from parric.linalg.blocks.rows import Rows
from parric.linalg.ranks import on_root


def pivots(rows: Rows, E: RowSlice | None) -> tuple[Array, Block]:
    """Collective. For each row, the column and size of its entry on the diagonal of E, or on another full one."""
    columns = np.arange(rows.start, rows.stop)
    sizes = np.ones(rows.count) if E is None else abs(diagonal(rows, E))
    if rows.all(bool(sizes.all())):
        return columns, sizes
    whole = rows.gather(abs(scipy.sparse.csr_matrix(E)))
    found = on_root(rows.comm, lambda: _heaviest_diagonal(whole))
    return found[0][rows.owned], found[1][rows.owned]


def _heaviest_diagonal(sizes: RowSlice) -> tuple[Array, Array]:
    """Its product is largest, which no change of units alters."""
    from scipy.sparse.csgraph import min_weight_full_bipartite_matching

    sizes.eliminate_zeros()
    costs, index = sizes.copy(), np.arange(sizes.shape[0])
    costs.data = 2048 - np.round(np.log2(sizes.data))
    try:
        columns = min_weight_full_bipartite_matching(costs)[1]
    except ValueError:
        # There is none, and the test of a regular E will say so.
        return index, np.ones(len(index))
    return columns, np.asarray(sizes[index, columns]).ravel()
