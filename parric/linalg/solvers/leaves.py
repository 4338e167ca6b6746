"""An ordering and a padded pattern that spare MUMPS most of its smallest fronts.

On a two-dimensional mesh, two of three unknowns get a front of their own at the leaves of the elimination tree, and
MUMPS spends more on handling those than on arithmetic. Explicit zeros in the first row and column of each small
subtree make that subtree one front.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from parric.arrays import Array, Block, RowSlice
from parric.linalg.blocks.operator import petsc_matrix
from parric.linalg.blocks.rows import Rows
from parric.linalg.owner import Owner

_SUBTREE = 24


@dataclass(frozen=True)
class MergedLeaves:
    """Row i of `pattern` is row `order[i]` of the original. Its data number the original's entries; 0 is padding."""

    order: Array
    inverse: Array
    pattern: RowSlice

    def matrix(self, original: RowSlice) -> RowSlice:
        values = np.concatenate([[0.0], original.data])[self.pattern.data]
        return scipy.sparse.csr_matrix((values, self.pattern.indices, self.pattern.indptr), shape=self.pattern.shape)

    def through(self, call: Callable[[Block], Block], block: Block) -> Block:
        """Apply what works in the new ordering to a block in the original one."""
        return call(block.T.take(self.order, axis=1).T).T.take(self.inverse, axis=1).T


def merged_leaves(rows: Rows, pattern: RowSlice) -> MergedLeaves:
    """For a whole matrix on one rank, whose diagonal is stored."""
    n = rows.n
    with Owner() as scope:
        orderings = [scope.own(ordering) for ordering in scope.own(petsc_matrix(rows, pattern)).getOrdering("amd")]
        order = orderings[0].getIndices().astype(np.intp)
    inverse = np.empty(n, np.intp)
    inverse[order] = np.arange(n)
    places = np.arange(1.0, pattern.nnz + 1)
    ordered = scipy.sparse.csr_matrix((places, inverse[pattern.indices], pattern.indptr), shape=(n, n))[order]
    ordered.sort_indices()
    members, heads = _small_subtrees(ordered.indices[ordered.indptr[:-1]])
    padding = scipy.sparse.csr_matrix((np.ones(len(heads)), (heads, members)), shape=(n, n)) @ ordered
    # A sparse sum drops zeros, so the padding goes in as a fraction and is rounded away.
    padding.data[:] = 0.25
    flipped = padding.T.tocsr()
    padding.sort_indices()
    padded = ordered + (padding + flipped)
    padded.data = padded.data.astype(padded.indptr.dtype)
    return MergedLeaves(order, inverse, padded)


def _small_subtrees(lowest: Array) -> tuple[Array, Array]:
    """The unknowns in small subtrees, and for each the first of its subtree, from each row's lowest column.

    The ordering is a postorder, so a subtree is a range of rows none of which reaches before the range.
    """
    index = np.arange(len(lowest), dtype=lowest.dtype)
    reach, too_large = lowest.copy(), np.ones(len(lowest), bool)
    for length in range(1, _SUBTREE + 1):
        too_large &= reach <= index - length
        np.minimum(reach[length:], lowest[:-length], out=reach[length:], where=too_large[length:])
    root = np.full(len(lowest), -1)
    root[reach[~too_large]] = index[~too_large]
    root = np.maximum.accumulate(root)
    members = np.flatnonzero(root >= index)
    return members, reach[root[members]]
