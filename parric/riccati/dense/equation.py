"""The dense equation and its residual."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parric.arrays import Array
from parric.riccati.dense.factored import Factored, semidefinite_factor
from parric.riccati.dense.kernels import EPS, LU, accurate_product, exact_sum, norm, ratio, symmetric

_CANCELLING = 1e-12


@dataclass(frozen=True, eq=False)
class Residual:
    """The left-hand side at some X. Norms are those of the equation before balancing."""

    matrix: Array
    closed_loop: Array
    backward_error: float
    # The backward error that rounding the exact solution would cause.
    floor: float

    @property
    def error(self) -> float:
        """The backward error as reported. If a product such as A'X cancels, its rounding errors are the measure."""
        return self.backward_error if self.floor < _CANCELLING else self.backward_error * _CANCELLING / self.floor


@dataclass(frozen=True, eq=False)
class DenseEquation:
    """A'XE + E'XA + Q - E'XGXE = 0. Factors of G and Q, where given, count as the exact data."""

    A: Array
    G: Array
    Q: Array
    E: Array | None = None
    G_factor: Factored | None = None
    Q_factor: Factored | None = None
    # The diagonal matrices that balancing has put to the left and to the right of A and E.
    left: Array | None = None
    right: Array | None = None

    @property
    def n(self) -> int:
        return len(self.A)

    @cached_property
    def mass(self) -> Array:
        return np.eye(self.n) if self.E is None else self.E

    @cached_property
    def mass_factors(self) -> LU | None:
        return None if self.E is None else LU(self.E)

    @cached_property
    def thin_factors(self) -> tuple[Factored, Factored] | None:
        """G and Q as factors, if their ranks are so low that it saves work."""
        factors = []
        for whole, given in ((self.G, self.G_factor), (self.Q, self.Q_factor)):
            factor = None if self.n < 48 else given or semidefinite_factor(whole)
            if factor is None or factor.width > self.n // 6:
                return None
            factors.append(factor)
        return factors[0], factors[1]

    @cached_property
    def _Q_low(self) -> Array | float:
        """What forming Q from its factor has lost."""
        if self.Q_factor is None:
            return 0.0
        high, low = accurate_product(self.Q_factor.L * self.Q_factor.signs, self.Q_factor.L.T)
        return (high - self.Q) + low

    @cached_property
    def _Q_size(self) -> float:
        """The norm of Q before balancing. The parts of a factor that differ in sign may cancel, so they count apart."""
        scale = np.ones((self.n, 1)) if self.right is None else self.right[:, None]
        if self.Q_factor is None or len(np.unique(self.Q_factor.signs)) < 2:
            return norm(self.Q if self.right is None else self.Q / scale / scale.T)
        parts = (self.Q_factor.L[:, self.Q_factor.signs == sign] / scale for sign in (1, -1))
        return sum(norm(part.T @ part) for part in parts)

    def times_E(self, M: Array) -> Array:
        return M if self.E is None else M @ self.E

    def E_times(self, M: Array) -> Array:
        return M if self.E is None else self.E @ M

    def shifted(self, A: Array, shift: complex) -> Array:
        """A + shift E."""
        if self.E is not None:
            return A + shift * self.E
        M = np.array(A, dtype=np.result_type(A, shift), order="F")
        M[np.diag_indices(self.n)] += shift
        return M

    def hamiltonian(self) -> Array:
        return np.block([[self.A, self.G], [self.Q, -self.A.T]])

    def hamiltonian_mass(self) -> Array:
        zero = np.zeros_like(self.A)
        return np.block([[self.mass, zero], [zero, self.mass.T]])

    def original(self, X: Array) -> Array:
        """The solution of the equation before balancing."""
        return X if self.left is None else X * np.outer(self.left, self.left)

    def residual(self, X: Array, accurate: bool = False) -> Residual:
        linear, quadratic, GXE, matrix = self._accurate_terms(X) if accurate else self._terms(X)
        closed_loop = self.A - GXE
        weights = np.ones(self.n) if self.right is None else self.right**-2

        def original_norm(M: Array) -> float:
            return norm(M) if self.right is None else norm(M / self.right / self.right[:, None])

        terms = self._Q_size + 2 * original_norm(linear) + original_norm(quadratic)
        mass_rows = weights if self.E is None else self.E**2 @ weights
        rounding = 2 * float(np.sqrt((closed_loop**2 @ weights) @ (X * X) @ mass_rows))
        return Residual(matrix, closed_loop, ratio(original_norm(matrix), terms), EPS * (1 + ratio(rounding, terms)))

    def _terms(self, X: Array) -> tuple[Array, Array, Array, Array]:
        XE = self.times_E(X)
        linear = self.A.T @ XE
        if self.G_factor is None:
            GXE = self.G @ XE
            quadratic = XE.T @ GXE
        else:
            gain = self.G_factor.L.T @ XE
            signed = self.G_factor.signs[:, None] * gain
            GXE, quadratic = self.G_factor.L @ signed, gain.T @ signed
        return linear, quadratic, GXE, symmetric(2 * linear + self.Q - quadratic)

    def _accurate_terms(self, X: Array) -> tuple[Array, Array, Array, Array]:
        XE, XE_low = (X, None) if self.E is None else accurate_product(X, self.E)
        linear, linear_low = accurate_product(self.A.T, XE, XE_low)
        if self.G_factor is None:
            outer, outer_low = XE, XE_low
            inner, inner_low = accurate_product(self.G, XE, XE_low)
            GXE = inner
        else:
            signs = self.G_factor.signs[:, None]
            outer, outer_low = accurate_product(self.G_factor.L.T, XE, XE_low)
            inner, inner_low = signs * outer, signs * outer_low
            GXE = self.G_factor.L @ inner
        quadratic, quadratic_low = accurate_product(outer.T, inner, inner_low)
        if outer_low is not None:
            quadratic_low += outer_low.T @ inner
        total, low = linear, 2 * linear_low - quadratic_low + self._Q_low
        for term in (linear.T, self.Q, -quadratic):
            total, lost = exact_sum(total, term)
            low += lost
        return linear, quadratic, GXE, symmetric(total + low)
