"""The residual of a factor, recomputed from the equation alone."""

from functools import partial

import numpy as np
import scipy.linalg

from parric.arrays import Array, Block
from parric.linalg.blocks.lowrank import LowRank
from parric.linalg.blocks.rows import Rows
from parric.linalg.blocks.tall import Columns, side_by_side, spectral_radius, symmetric_norm, times
from parric.linalg.profile import phase
from parric.linalg.ranks import on_root
from parric.linalg.solvers.pencil import Pencil
from parric.riccati.equation import Equation

# Up to so many flops on a rank the norm comes from a QR factorization; beyond, from block Lanczos.
_EXACT_FLOPS = 1e9
_BLOCK = 4
_MOST_STEPS = 10
_SETTLED = 1e-4
_ROUNDING = 1e-13


class Residual:
    """The left-hand side for X, and its feedback F = K'. `pencil` is (A', E'). All calls are collective."""

    def __init__(self, equation: Equation, pencil: Pencil, X: LowRank) -> None:
        self.equation, self.pencil, self.X, self.rows = equation, pencil, X, equation.rows
        gain = pencil.apply_E(X.apply(self.rows, equation.B))
        R_inverse = on_root(self.rows.comm, lambda: np.linalg.inv(equation.R))
        self.F = times(gain if equation.S is None else gain + equation.S, R_inverse)
        self._thin = side_by_side([equation.Ct, self.F])
        self._middle = scipy.linalg.block_diag(equation.Q, -equation.R)

    @phase("residual")
    def norm(self, exact: bool = False, units: Block | None = None) -> float:
        """The 2-norm, with rows and columns times `units` if that is given."""
        width = 2 * self.X.width + self._thin.shape[1]
        if exact or 2 * self.rows.n / self.rows.comm.size * width**2 <= _EXACT_FLOPS:
            return self._exact_norm(units)
        return self._lanczos_norm(units)

    @phase("residual")
    def rounding(self, units: Block | float = 1.0) -> float:
        """The norm that errors of some hundred rounding units in the entries of the factor can leave."""
        pencil, sizes = self.pencil, np.linalg.norm(self.X.L, axis=1)[:, None]
        A, E = (self.rows.norm(units * M.magnitudes.apply(sizes, pencil.transposed)) for M in (pencil.A, pencil.E))
        lengths = np.sqrt(self.rows.sum(((units * self._thin) ** 2).sum(axis=0)))
        return float(self.rows.comm.bcast(_ROUNDING * (2 * A * E + lengths @ abs(self._middle) @ lengths)))

    def _exact_norm(self, units: Block | None = None) -> float:
        L, D = self.X.L, np.diag(self.X.signs)
        middle = scipy.linalg.block_diag(np.kron([[0, 1], [1, 0]], D), self._middle)
        blocks = [self.pencil.apply_A(L), self.pencil.apply_E(L), self._thin]
        return symmetric_norm(self.rows, blocks if units is None else [units * block for block in blocks], middle)

    def apply(self, block: Block) -> Block:
        forward, width = self.pencil.T, block.shape[1]
        both = self.X.apply(self.rows, side_by_side([forward.apply_E(block), forward.apply_A(block)]))
        image = times(self._thin, self._middle @ self.rows.inner(self._thin, block))
        image += self.pencil.apply_A(both[:, :width])
        image += self.pencil.apply_E(both[:, width:])
        return image

    def _lanczos_norm(self, units: Block | None = None) -> float:
        """The residual has low rank, so after one product random vectors see all its large eigenvalues."""
        rows = self.rows

        def apply(block: Block) -> Block:
            return self.apply(block) if units is None else units * self.apply(units * block)

        basis, images = (Columns(rows.count, _MOST_STEPS * _BLOCK) for _ in range(2))
        block, previous = apply(rows.random(_BLOCK, seed=5)), 0.0
        for _ in range(_MOST_STEPS):
            for _ in range(2):
                block = block - times(basis.block, rows.inner(basis.block, block))
                block = times(block, _whitening(rows, block))
            if not block.shape[1]:
                break
            basis.append(block)
            block = apply(block)
            images.append(block)
            gram = rows.inner(images.block, images.block)
            estimate = np.sqrt(on_root(rows.comm, partial(spectral_radius, gram)))
            if not estimate > previous * (1 + _SETTLED):
                return float(estimate)
            previous = estimate
        return self._exact_norm(units)


def _whitening(rows: Rows, block: Block) -> Array:
    gram = rows.inner(block, block)

    def compute() -> Array:
        values, vectors = np.linalg.eigh(np.nan_to_num(gram))
        kept = values > 1e-13 * values.max(initial=0.0)
        return vectors[:, kept] / np.sqrt(values[kept])

    return on_root(rows.comm, compute)
