"""The small equation of a step, and what its failure says about the large one."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from parric.arrays import Array
from parric.errors import NoAnswerError
from parric.linalg.blocks.lowrank import signed_factor
from parric.riccati.dense.factored import Factored
from parric.riccati.dense.solver import solve_dense

_MOST_FREQUENCIES = 12
# A dense solve that needs more is near failure, and a larger space is the cheaper remedy.
_MOST_DENSE_STEPS = 40


@dataclass(frozen=True, eq=False)
class Projected:
    """TY + YT' + W diag(signs) W' - YB R_inverse B'Y = 0. Nothing here is collective."""

    T: Array
    B: Array
    R_inverse: Array
    W: Array
    signs: Array

    def solve(self, last: bool) -> Array:
        """The stabilizing solution, or a NoAnswerError. A Lyapunov equation is solved also where T is unstable."""
        root, signs = signed_factor(self.R_inverse)
        G = Factored(self.B @ root, signs) if len(signs) else 0
        limit = None if last else _MOST_DENSE_STEPS
        try:
            return solve_dense(self.T.T, G, Factored(self.W, self.signs), max_steps=limit, lean=True).X
        except NoAnswerError as error:
            if not self.B.any() and (Y := self._solve_linear()) is not None:
                return Y
            raise error.carrying(None) from None

    def _solve_linear(self) -> Array | None:
        triangular, Z = scipy.linalg.schur(self.T)
        W = Z.T @ self.W
        Y, scale, singular = scipy.linalg.lapack.dtrsyl(triangular, triangular, -(W * self.signs) @ W.T, tranb="T")
        return None if singular or scale != 1 else Z @ (Y + Y.T) @ Z.T / 2

    def worst_frequency(self) -> tuple[float, float]:
        """A frequency between the Hamiltonian's imaginary eigenvalues, with the largest `violation` found."""
        G, Q = self.B @ self.R_inverse @ self.B.T, (self.W * self.signs) @ self.W.T
        if not (G.any() and Q.any()):
            return 0.0, 0.0
        balance = np.sqrt(abs(Q).max()) / np.sqrt(abs(G).max())
        values = np.linalg.eigvals(np.block([[self.T.T, -G * balance], [-Q / balance, -self.T]]))
        crossings = np.sort(values.imag[(abs(values.real) <= 1e-6 * abs(values)) & (values.imag > 0)])
        frequencies = [0.0, *((crossings[1:] + crossings[:-1]) / 2)[:_MOST_FREQUENCIES]]
        return max(((float(w), self._violation(w)) for w in frequencies), key=lambda pair: pair[1])

    def _violation(self, frequency: float) -> float:
        try:
            response = self.B.T @ np.linalg.solve(self.T + 1j * frequency * np.eye(len(self.T)), self.W)
        except np.linalg.LinAlgError:
            return 0.0
        return violation(response, self.R_inverse, self.signs)


def violation(response: Array, R_inverse: Array, signs: Array) -> float:
    """How far R + H diag(signs) H* is from the inertia of R, for the response H = B' inv(N' + iwE') W; relative to R.

    With a stabilizing solution the two are congruent at every frequency, so a positive value shows that there is none.
    """
    root, inertia = signed_factor(R_inverse)
    H = root.T @ response
    if not np.isfinite(H).all():
        return 0.0
    values = np.linalg.eigvalsh(np.diag(inertia) + (H * signs) @ H.conj().T)
    rounding = 1e-9 * (1 + np.linalg.norm(H) ** 2)
    return float((-np.sort(inertia) * values - rounding).max(initial=0.0))
