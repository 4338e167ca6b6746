"""Taking this rank's rows of the arguments of the distributed functions. All calls are collective."""

from typing import Any

import numpy as np
import scipy.sparse

from parric.arrays import Block, Comm, RowSlice
from parric.errors import InputError
from parric.linalg.blocks.operator import transpose
from parric.linalg.blocks.rows import Rows
from parric.linalg.ranks import together
from parric.modified.checks import SYMMETRY_TOLERANCE
from parric.problem.build import as_problem
from parric.problem.sources import as_source
from parric.problem.values import check_finite, dense


def symmetric_rows(A: Any, comm: Comm) -> tuple[Rows, RowSlice]:
    """The layout, and the symmetric part in CSR form of a matrix that is symmetric up to rounding."""
    problem = as_problem(A, comm=comm)
    if problem.E is not None:
        raise InputError("the problem has a matrix E, but this function takes a single symmetric matrix")
    rows, part = problem.rows, scipy.sparse.csr_matrix(problem.A)
    half_difference = transpose(rows, part) / 2 - part / 2
    asymmetry, size = (rows.max(abs(matrix.data).max(initial=0)) for matrix in (half_difference, part))
    if asymmetry > SYMMETRY_TOLERANCE * size:
        raise InputError("A must be symmetric")
    return rows, part + half_difference


def block_rows(name: str, value: Any, rows: Rows) -> Block:
    with together(rows.comm):
        source = as_source(name, value, rows.comm)
        if source.shape[0] != rows.n:
            raise InputError(f"{name} must have {rows.n} rows, not {source.shape[0]}")
    part = source.take(name, rows.owned, False, rows.comm)
    with together(rows.comm):
        check_finite(name, part, rows.start, False)
        return np.asfortranarray(dense(name, part))


def unit_columns(rows: Rows, block: Block) -> tuple[Block, Block]:
    """The block with its nonzero columns scaled to unit length, and their former lengths."""
    largest = np.max(rows.comm.allgather(abs(block).max(axis=0, initial=0)), axis=0)
    block = block[:, largest > 0] / largest[largest > 0]
    lengths = np.sqrt(rows.sum((block**2).sum(axis=0)))
    return np.asfortranarray(block / lengths), lengths * largest[largest > 0]
