"""E in the extended Krylov space: solves with it, and the inner product in which the basis is orthonormal."""

import numpy as np

from parric.arrays import Block
from parric.linalg.solvers.inverse import Inverse
from parric.linalg.solvers.pencil import Pencil
from parric.riccati.options import Options


class Metric:
    """The basis V has a test basis U with U'E'V = I, which is never stored. `pencil` is (A', E'). All is collective.

    For a positive definite E, U = V, which keeps a dissipative system stable under projection. For any other, U = E'V.
    """

    def __init__(self, pencil: Pencil, options: Options) -> None:
        self.pencil, rows, part = pencil, pencil.rows, pencil.E.part
        self.identity, self.definite = part is None, pencil.mass.positive_definite
        if part is not None:
            self._inverse = pencil.own(Inverse(rows, part, options.linear_solver, options.group_size))

    def solve(self, block: Block) -> Block:
        """inv(E') block."""
        return block if self.identity else self._inverse.solve(block, self.pencil.transposed)

    def solve_roughly(self, block: Block) -> Block:
        """The same by the diagonal alone, where that keeps the eigenvalues' orders of magnitude."""
        return block / self._inverse.diagonal if self.definite and not self.identity else self.solve(block)

    def test_vectors(self, block: Block) -> Block:
        """The columns of U for these columns of V."""
        return block if self.definite else self.pencil.apply_E(block)

    def tested(self, block: Block) -> Block:
        """The block whose product with V' is U' block."""
        return block if self.definite else self.pencil.T.apply_E(block)

    def weighted(self, block: Block) -> Block:
        """The matrix of the inner product times the block."""
        return self.tested(self.pencil.apply_E(block))

    def balanced(self, block: Block) -> Block:
        """A block whose Euclidean geometry is near that of this one in the inner product."""
        if self.definite and not self.identity:
            return block * np.sqrt(self._inverse.diagonal)
        return self.pencil.apply_E(block)
