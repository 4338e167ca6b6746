"""Building one rank's rows from formulas in the row number."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from parric.arrays import Array, Block, Comm, RowSlice
from parric.errors import InputError
from parric.linalg.blocks.rows import Rows

# Beyond any machine, yet far from overflowing an index.
_MOST_ENTRIES = 1 << 48


def owned_rows(n: int, comm: Comm, columns: int = 1) -> tuple[Rows, Array]:
    """The even split of n rows, and the numbers of this rank's. `columns` is the width of the widest block."""
    if n * columns > _MOST_ENTRIES:
        raise InputError("these sizes are too large for any machine")
    rows = Rows.split(n, comm)
    return rows, np.arange(rows.start, rows.stop)


def banded(rows: Rows, diagonals: Sequence[tuple[int, Any]]) -> RowSlice:
    """CSR rows from pairs (offset, this rank's values), leaving out zeros and what falls outside the matrix."""
    diagonals = sorted(diagonals, key=lambda diagonal: diagonal[0])
    values = np.empty((rows.count, len(diagonals)))
    for slot, (_, entries) in enumerate(diagonals):
        values[:, slot] = entries
    if not np.isfinite(values).all():
        raise InputError("the options are so large that the matrices overflow")
    columns = np.arange(rows.start, rows.stop)[:, None] + np.array([offset for offset, _ in diagonals])
    present = (values != 0) & (columns >= 0) & (columns < rows.n)
    pointers = np.concatenate([[0], np.cumsum(present.sum(axis=1))])
    return scipy.sparse.csr_matrix((values[present], columns[present], pointers), shape=(rows.count, rows.n))


def uniform_block(rows: Rows, columns: int, seed: Sequence[int]) -> Block:
    """Entries uniform on [0, 1]. Each rank jumps to its place in one stream."""
    stream = np.random.PCG64(seed).advance(rows.start * columns)
    return np.asfortranarray(np.random.Generator(stream).random((rows.count, columns)))


def unit_columns(rows: Rows, positions: Array, value: float = 1.0) -> Block:
    """The block whose column j has `value` in row `positions[j]` and is zero elsewhere."""
    block = rows.zeros(len(positions))
    mine = np.flatnonzero((positions >= rows.start) & (positions < rows.stop))
    block[positions[mine] - rows.start, mine] = value
    return block
