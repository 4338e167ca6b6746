"""A short text that tells problems apart. Result files and checkpoints keep it, so it must never change."""

import hashlib
from typing import Any

import numpy as np
import scipy.sparse

from parric.arrays import Array
from parric.problem.model import Problem
from parric.problem.names import distributed_matrices, matrix_names, small_matrices

__all__ = ["fingerprint", "matrix_names"]

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
# Entries at a time: the temporaries stay in the cache.
_PIECE = 1 << 15


def fingerprint(problem: Problem) -> str:
    """Collective. Depends on names, shapes and nonzero entries, and not on ranks, file format or storage."""
    distributed = distributed_matrices(problem)
    shares = problem.rows.comm.allgather([_entry_sum(part, problem.rows.start) for part in distributed.values()])
    records = [
        (name, problem.n, part.shape[1], sum(sums) % 2**64)
        for (name, part), sums in zip(distributed.items(), zip(*shares, strict=True), strict=True)
    ]
    for name, array in small_matrices(problem).items():
        matrix = np.atleast_2d(array)
        records.append((name, matrix.shape[0], matrix.shape[1], _entry_sum(matrix, 0) % 2**64))
    text = ";".join(" ".join(map(str, record)) for record in sorted(records))
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def _entry_sum(part: Any, first_row: int) -> int:
    """The sum of a hash of (row, column, value) over the nonzero entries, which no order of adding changes."""
    count, width = part.shape
    row_keys = mix_bits(np.arange(first_row + 1, first_row + count + 1, dtype=np.uint64) * _GOLDEN)
    if scipy.sparse.issparse(part):
        if not part.has_canonical_format:
            part = part.copy()
            part.sum_duplicates()
        keys = np.repeat(row_keys, np.diff(part.indptr))
        pieces = (slice(low, low + _PIECE) for low in range(0, part.nnz, _PIECE))
        return sum(_hash_sum(keys[at] + part.indices[at].astype(np.uint64) * _GOLDEN, part.data[at]) for at in pieces)
    column_keys = np.arange(width, dtype=np.uint64) * _GOLDEN
    step = max(_PIECE // max(width, 1), 1)
    pieces = (slice(low, low + step) for low in range(0, count, step))
    return sum(_hash_sum(row_keys[at, None] + column_keys, part[at]) for at in pieces)


def _hash_sum(keys: Array, values: Array) -> int:
    values = np.asarray(values, dtype=np.float64)
    keys ^= values.view(np.uint64)
    hashes = mix_bits(keys)
    hashes *= values != 0
    return int(hashes.sum(dtype=np.uint64))


def mix_bits(bits: Array) -> Array:
    """The finalizer of SplitMix64 (Steele, Lea and Flood), in place."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(factor)
    bits ^= bits >> np.uint64(31)
    return bits
