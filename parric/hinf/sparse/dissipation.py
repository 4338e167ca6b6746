"""Bounds on where a large system can have a root or a high gain, from the field of values.

Let E be symmetric positive definite, 0 <= angle <= pi/2, and |y' A_i x| <= |y|_Q_i |x|_Q_i with Q = sum Q_i. Then

    P(w) = w sin(angle) E - Hermitian part of (exp(-j angle) A) - Q

lies below the Hermitian part of exp(-j angle) Delta(s) for all s with Re s >= 0 and Im s >= w. If Cholesky shows P
to be positive definite, no root lies there, and |C inv(Delta) B|^2 <= |C inv(P) C'| |B' inv(P) B|.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse

from parric.arrays import Block, RowSlice
from parric.errors import SingularMassError
from parric.hinf.sparse.team import SparseSystem
from parric.linalg.blocks.operator import Operator, diagonal, diagonal_matrix, identity, row_sums, transpose
from parric.linalg.owner import Owner
from parric.linalg.ranks import on_root
from parric.linalg.solvers.definite import MassMatrix
from parric.linalg.solvers.hermitian import DefiniteTest, transposed_product

# Steep angles suit oscillation and convection, flat ones a delayed term that is nearly as stiff as A.
_ANGLES = np.radians([50, 80, 90, 20, 6])
# Rounding errors in a factorization must not pass a singular matrix for a definite one.
_SAFETY = 1e-13


class Dissipation(Owner):
    """Collective on the system's group."""

    def __init__(self, system: SparseSystem) -> None:
        super().__init__()
        self._system, problem, rows = system, system.problem, system.rows
        A, *delayed = map(scipy.sparse.csr_matrix, (problem.A, *problem.delayed))
        E, B = identity(rows) if problem.E is None else scipy.sparse.csr_matrix(problem.E), system.B
        sign = 1 if problem.E is None else self._definite_sign(E, -_SAFETY)
        if sign:
            E, A, B = sign * E, sign * A, sign * B
        else:
            if not MassMatrix(system.terms[0]).regular:
                raise SingularMassError("E is singular to working precision")
            # The equations times E' have the same solutions, and a definite E.
            B = system.terms[0].apply(B, transposed=True)
            E, A, *delayed = (transposed_product(rows, E, M) for M in (E, A, *delayed))
        self._ports, self._inputs = np.hstack([B, system.Ct]), B.shape[1]
        mirror = transpose(rows, A)
        skew, sizes = (A - mirror) / 2, row_sums(A)
        # A skew part at the level of rounding is covered by the safety margin, and P stays real.
        self._skew = not rows.all(bool((row_sums(skew) <= _SAFETY / 4 * sizes).all()))
        Q = sum(map(self._majorant, delayed), self._diagonal(0 * sizes))
        terms = [E, (A + mirror) / 2, skew, Q, self._diagonal(sizes)]
        self._test = self.own(DefiniteTest(rows, terms, system.recipes))
        longest = max((*system.tau, system.tau_D))
        # Below this frequency a tighter bound saves no shift; without delays, a factor of 4 costs about one.
        self._enough: float = min(2 / longest, 1e-3 * system.speed) if longest else 1e-6 * system.speed
        self._ratio = 1.2 if longest else 4.0

    def proves_stability(self) -> bool:
        return self._solve(0.0, 0.0, 1.0) is not None

    def root_abscissa(self) -> float:
        """No root has a real part above this."""
        shortest = min(self._system.tau, default=0.0)
        return self._lowest(lambda x, _: self._solve(x, 0.0, np.exp(-x * shortest)) is not None, [0.0], 0.25)

    def root_frequency(self) -> float:
        """No root on or right of the imaginary axis has a higher frequency."""
        return self._lowest(lambda w, angle: self._solve(w * np.sin(angle), angle, 1.0) is not None, list(_ANGLES))

    def gain_frequency(self, gain: float) -> float:
        """From this frequency on, |C inv(Delta) B| < gain."""
        return self._lowest(lambda w, angle: self._gain(w, angle, 1.0) < gain, list(_ANGLES))

    def undelayed_frequency(self, change: float) -> float:
        """From this frequency on, the A_i change G by less than `change`.

        With Q <= r P0, for P0 the P without Q, they change it by at most r / (1 - r) times the bound from P0.
        """

        def holds(w: float, angle: float) -> bool:
            gain = self._gain(w, angle, 0.0)
            return gain < np.inf and self._solve(w * np.sin(angle), angle, 1 + gain / change) is not None

        return self._lowest(holds, list(_ANGLES))

    def _solve(self, of_E: float, angle: float, of_Q: float, ports: bool = False) -> Block | None:
        coefficients = [of_E, -np.cos(angle), 1j * np.sin(angle) * self._skew, -of_Q, -_SAFETY]
        return self._test.solve(coefficients, self._ports if ports else self._ports[:, :0])

    def _gain(self, frequency: float, angle: float, of_Q: float) -> float:
        solution = self._solve(frequency * np.sin(angle), angle, of_Q, ports=True)
        if solution is None:
            return np.inf
        rows, m = self._system.rows, self._inputs
        gram = rows.inner(self._ports, solution)
        square = on_root(rows.comm, lambda: np.linalg.norm(gram[:m, :m], 2) * np.linalg.norm(gram[m:, m:], 2))
        return float(np.sqrt(square))

    def _lowest(self, holds: Callable[[float, float], bool], angles: list[float], finer: float = 1.0) -> float:
        """About the lowest frequency at which a condition, once true for ever, holds for one of the angles."""
        best, enough = np.inf, self._enough * finer
        for angle in angles:
            if best == np.inf:
                low = best = enough
                while not holds(best, angle):
                    low, best = best, best * max(8, (best / enough) ** 0.5)
                    if best > 1e30 * (self._system.speed + enough):
                        return np.inf
            elif holds(best / self._ratio, angle):
                best /= self._ratio
                while (low := best / 3) > enough / 3 and holds(low, angle):
                    best = low
            else:
                continue
            while best > max(self._ratio * low, enough):
                middle = np.sqrt(low * best)
                low, best = (low, middle) if holds(middle, angle) else (middle, best)
            if best <= enough:
                break
        return float(best)

    def _diagonal(self, values: Block) -> RowSlice:
        return diagonal_matrix(self._system.rows, values)

    def _definite_sign(self, M: RowSlice, allowance: float) -> int:
        """1 or -1 if M is symmetric and that sign makes it definite, with a relative allowance on the diagonal."""
        rows, sizes = self._system.rows, row_sums(M)
        with Operator(rows, M) as operator:
            if not operator.symmetric:
                return 0
        sign = -1 if rows.sum(diagonal(rows, M).sum()) < 0 else 1
        padding = self._diagonal(np.where(sizes > 0, sizes, float(allowance > 0)))
        with DefiniteTest(rows, [M, padding], self._system.recipes) as test:
            return 0 if test.solve([sign, allowance], rows.zeros(0)) is None else sign

    def _majorant(self, M: RowSlice) -> RowSlice:
        """Q_i: the matrix itself if it is semidefinite, which keeps its stiffness in step with A's; else a diagonal."""
        rows = self._system.rows
        sizes = np.maximum(row_sums(M), row_sums(transpose(rows, M)))
        coupled = not rows.all(bool((sizes == np.abs(diagonal(rows, M))).all()))
        sign = self._definite_sign(M, _SAFETY) if coupled else 0
        return sign * M + self._diagonal(3 * _SAFETY * sizes) if sign else self._diagonal(sizes)


def dissipation(system: SparseSystem) -> Dissipation:
    """The group's bounds, set up on first use."""
    if Dissipation not in system.kept:
        system.kept[Dissipation] = system.own(Dissipation(system))
    bounds = system.kept[Dissipation]
    assert isinstance(bounds, Dissipation)
    return bounds
