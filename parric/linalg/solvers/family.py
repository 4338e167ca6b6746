"""Linear combinations of a fixed list of sparse matrices, all on one sparsity pattern."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse

from parric.arrays import Array, RowSlice
from parric.linalg.blocks.operator import identity
from parric.linalg.blocks.rows import Rows


class Family:
    """This rank's rows of sum_i c_i M_i. A term that is None is the identity. The diagonal is always stored."""

    def __init__(self, rows: Rows, terms: Sequence[RowSlice | None]) -> None:
        self.rows = rows
        parts = [identity(rows) if term is None else _canonical(term) for term in terms]
        pattern = identity(rows)
        for part in parts:
            pattern = pattern + _with_values(part, np.ones(part.nnz))
        self.pattern = pattern
        self._values = [self._aligned(part) for part in parts]

    def _aligned(self, part: RowSlice) -> Array:
        if part.nnz == self.pattern.nnz:
            return part.data
        # The pattern's entries are positive and real, so the sum keeps every one of them.
        return (self.pattern + 1j * part).data.imag.copy()

    def real(self, coefficients: Sequence[complex]) -> RowSlice:
        """The real part of the combination."""
        values = np.zeros(self.pattern.nnz)
        for coefficient, term in zip(coefficients, self._values, strict=True):
            values += coefficient.real * term
        return _with_values(self.pattern, values)

    @cached_property
    def paired_rows(self) -> Rows:
        return Rows(self.rows.comm, tuple(2 * offset for offset in self.rows.offsets))

    def paired(self, coefficients: Sequence[complex]) -> RowSlice:
        """The real form of order 2n, with [[x, -y], [y, x]] for each entry x + iy."""
        x, y = self.real(coefficients).data, self.real([-1j * value for value in coefficients]).data
        blocks = np.stack([x, -y, y, x], axis=1).reshape(-1, 2, 2)
        shape = (2 * self.rows.count, 2 * self.rows.n)
        if not self.rows.count:
            return scipy.sparse.csr_matrix(shape)
        return scipy.sparse.bsr_matrix((blocks, self.pattern.indices, self.pattern.indptr), shape=shape).tocsr()


def _canonical(term: RowSlice) -> RowSlice:
    part = scipy.sparse.csr_matrix(term)
    if not part.has_canonical_format:
        part = part.copy()
        part.sum_duplicates()
    return part


def _with_values(part: RowSlice, values: Array) -> RowSlice:
    return scipy.sparse.csr_matrix((values, part.indices, part.indptr), shape=part.shape)
