"""Irregular meshes that each rank builds for its own rows, from formulas in the node number."""

import math

import numpy as np
import scipy.sparse

from parric.arrays import Array, RowSlice
from parric.linalg.blocks.rows import Rows
from parric.problem.fingerprint import mix_bits


def noise(numbers: Array, seed: int) -> Array:
    """Uniform on [-1, 1], and the same for a number on every rank."""
    keys = mix_bits(numbers.astype(np.uint64) + np.uint64(1)) + np.uint64(seed % 2**63)
    return mix_bits(keys) / 2.0**63 - 1


class Numbering:
    """The state of each of n nodes. If `scattered`, neighbours get numbers far apart, as from a mesh generator."""

    def __init__(self, n: int, scattered: bool) -> None:
        self._n, self._stride = n, 1
        if scattered:
            self._stride = next(step for step in range(int(0.618 * n) + 1, 2 * n + 2) if math.gcd(step, n) == 1)

    def states(self, nodes: Array) -> Array:
        return self._times(nodes, self._stride)

    def nodes(self, states: Array) -> Array:
        return self._times(states, pow(self._stride, -1, self._n))

    def _times(self, numbers: Array, factor: int) -> Array:
        # In two halves, so that no product overflows.
        high, low = divmod(factor, 1 << 20)
        return (((numbers * high % self._n) << 20) + numbers * low) % self._n


def assembled(rows: Rows, states: Array, elements: Array) -> RowSlice:
    """This rank's rows of the sum of the element matrices, whose rows and columns are `states`. -1 is left out."""
    row, column = np.broadcast_arrays(states[:, :, None], states[:, None, :])
    kept = (row >= rows.start) & (row < rows.stop) & (column >= 0)
    return scipy.sparse.csr_matrix((elements[kept], (row[kept] - rows.start, column[kept])), (rows.count, rows.n))
