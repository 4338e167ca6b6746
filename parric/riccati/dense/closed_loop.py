"""The Lyapunov operator N -> F'NE + E'NF of a closed loop F, behind Newton's method and the condition estimate."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.linalg

from parric.arrays import Array
from parric.riccati.dense.equation import DenseEquation
from parric.riccati.dense.kernels import LU, add_identity, norm, symmetric, symmetric_product

_MAX_SQUARINGS = 50
# More squarings, or larger powers, and their rounding errors could hide an eigenvalue on the wrong side.
_TRUSTED_SQUARINGS = 20
_TRUSTED_GROWTH = 1e4


class ClosedLoop:
    """Holds M, M^2, M^4, ... for the Cayley transform M = (F - pE) inv(F + pE).

    A power of norm below 1 proves F stable, and the powers sum Smith's series for the inverse of the operator. Where
    they do not decay, a Schur form takes over.
    """

    def __init__(self, equation: DenseEquation, F: Array, shift: float) -> None:
        self.equation, self.F, self._shift = equation, F, shift
        self._S = LU(equation.shifted(F, shift)).inverse()
        self._powers = [add_identity(-2 * shift * equation.E_times(self._S))]
        self._norms = [norm(self._powers[0])]
        self.decays = self._square_until(0.5)

    @property
    def squarings(self) -> int:
        return sum(size > 0.5 for size in self._norms)

    @property
    def proved_stable(self) -> bool:
        return self.decays and self.squarings <= _TRUSTED_SQUARINGS

    def stands_for(self, F: Array) -> bool:
        """Whether F is so near that its powers decay just the same."""
        relative_change = norm(F - self.F) * norm(self._S)
        growth = max(*self._norms, 1.0)
        return self.decays and relative_change * 2.0**self.squarings * growth**3 < 1e-2

    def solve(self, W: Array, accuracy: float = 1e-7) -> Array:
        """N with F'NE + E'NF + W = 0."""
        if not (self.decays and self._square_until(np.sqrt(accuracy))):
            return self._solve_by_schur(W)
        N = -2 * self._shift * symmetric_product(self._S, W @ self._S)
        for power, size in zip(self._powers, self._norms, strict=True):
            if size**2 > accuracy:
                N += symmetric_product(power, N @ power)
        return N

    def rough_solution(self, factor: Array | None) -> Callable[[Array], Array]:
        """v -> Nv, to a digit or so, for W = factor' factor or, given None, the identity."""
        n = len(self.F)
        if not self.decays or 2**self.squarings > n:
            N = self.solve(np.eye(n) if factor is None else factor.T @ factor, accuracy=0.25)
            return lambda v: N @ v
        powers = self._powers[: self.squarings]

        def apply(v: Array) -> Array:
            terms = v[:, None]
            for power in powers:
                terms = np.hstack([terms, power @ terms])
            terms = self._S @ terms
            terms = self._S.T @ (terms if factor is None else factor.T @ (factor @ terms))
            for power in reversed(powers):
                half = terms.shape[1] // 2
                terms = terms[:, :half] + power.T @ terms[:, half:]
            return -2 * self._shift * terms[:, 0]

        return apply

    def _square_until(self, size: float) -> bool:
        while size < self._norms[-1] < _TRUSTED_GROWTH and len(self._powers) <= _MAX_SQUARINGS:
            self._powers.append(self._powers[-1] @ self._powers[-1])
            self._norms.append(norm(self._powers[-1]))
        return self._norms[-1] <= size

    @cached_property
    def _schur(self) -> tuple[Array, Array, Array] | None:
        """T, U and inv(F) U, where E inv(F) = UTU': the same operator without the inverse of E."""
        inverse = LU(self.F).inverse()
        if not np.isfinite(inverse).all():
            return None
        T, U = scipy.linalg.schur(self.equation.E_times(inverse))
        return T, U, inverse @ U

    def _solve_by_schur(self, W: Array) -> Array:
        if self._schur is None:
            return np.full_like(W, np.inf)
        T, U, V = self._schur
        N, scale, _ = scipy.linalg.lapack.dtrsyl(T, T, -V.T @ W @ V, trana="T")
        return symmetric(U @ N @ U.T) / scale
