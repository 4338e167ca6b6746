"""Compressed sparse rows from a file, checked before compiled code follows their indices."""

from abc import abstractmethod
from typing import Any

import numpy as np
import scipy.sparse

from parric.arrays import Array, Comm
from parric.io.formats.variables import damaged
from parric.linalg.blocks.rows import Rows
from parric.linalg.ranks import together
from parric.problem.sources import Source, Spread
from parric.problem.values import real_matrix


def check_starts(starts: Array, capacity: int) -> None:
    if starts[0] < 0 or starts[-1] > capacity or np.any(starts[1:] < starts[:-1]):
        raise damaged("the pointers of a sparse matrix do not fit its entries")


def checked_csr(values: Array, indices: Array, starts: Array, width: int) -> Any:
    """`values` and `indices` may have unused room at their end."""
    if indices.dtype.kind not in "iu" or starts.dtype.kind not in "iu":
        raise damaged("the indices of a sparse matrix are not integers")
    check_starts(starts, min(len(values), len(indices)))
    if starts[0] != 0:
        raise damaged("the pointers of a sparse matrix do not start at 0")
    values, indices = values[: starts[-1]], indices[: starts[-1]]
    if len(indices) and (indices.min() < 0 or indices.max() >= width):
        raise damaged(f"a sparse matrix has an index outside 0 to {width - 1}")
    index_type = np.int32 if max(width, len(indices)) < 2**31 else np.int64
    # SciPy takes neither half precision nor a foreign byte order.
    values = values.astype(np.promote_types(values.dtype, np.float32), copy=False)
    parts = (values, indices.astype(index_type, copy=False), starts.astype(index_type, copy=False))
    return scipy.sparse.csr_array(parts, shape=(len(starts) - 1, width))


class StoredByRows(Source):
    """A sparse matrix in a file from which each rank reads a run of rows, also when columns are asked for."""

    @abstractmethod
    def read_rows(self, wanted: slice) -> Any: ...

    def take(self, name: str, wanted: slice, transposed: bool, comm: Comm) -> Any:
        with together(comm):
            part = real_matrix(name, self.read_rows(Rows.split(self.shape[0], comm).owned if transposed else wanted))
        return Spread(self.shape, part).take(name, wanted, True, comm) if transposed else part
