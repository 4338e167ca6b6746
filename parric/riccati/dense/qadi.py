"""The quadratic ADI iteration of Wong and Balakrishnan (2005), with its step squared again and again.

Their step (10) maps X to H + T'X inv(I + NX) T, where H, T' and -N are their M11, M12 and M22. Two such maps in a
row are again one, so k squarings make 2^k steps, and the H of the whole is the iterate that started from X = 0.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from parric.arrays import Array
from parric.riccati.dense.equation import DenseEquation
from parric.riccati.dense.factored import Factored, inverse_factor
from parric.riccati.dense.kernels import EPS, LU, add_identity, norm, ratio, symmetric, symmetric_product


@dataclass(frozen=True, eq=False)
class StepMap:
    """X -> H + T'X inv(I + NX) T. H and N are both arrays, or both `Factored` while their ranks are low."""

    H: Any
    T: Array
    N: Any

    @property
    def thin(self) -> bool:
        return isinstance(self.H, Factored)

    def dense(self) -> "StepMap":
        return StepMap(self.H.dense(), self.T, self.N.dense()) if self.thin else self


def step_map(equation: DenseEquation, shift: complex) -> StepMap:
    """Equations (11), extended to an E without inverting it. A complex shift gives the step for its conjugate too."""
    p = shift if shift.imag else shift.real
    S = LU(equation.shifted(equation.A, p)).inverse()
    if equation.thin_factors is not None and not shift.imag:
        G, Q = equation.thin_factors
        SB = S @ G.L
        inputs, outputs, mixed = _cores(Factored(SB, G.signs), Q)
        ESB, CS, root = equation.E_times(SB), Q.L.T @ S, np.sqrt(-2 * p)
        T = add_identity(np.multiply(-2 * p, equation.E_times(S) - ESB @ mixed @ CS))
        return StepMap(
            Factored(root * CS.T @ outputs.L, outputs.signs), T, Factored(root * ESB @ inputs.L, inputs.signs)
        )
    N = equation.G
    if equation.G.any():
        SGS = symmetric_product(S.T, equation.G @ S.T)
        coupling = LU(add_identity(SGS @ equation.Q))
        N = -2 * p * symmetric(equation.E_times(equation.E_times(coupling.solve(SGS)).T))
        WS = coupling.solve(S)
    else:
        WS = S
    step = StepMap(-2 * p * symmetric_product(S, equation.Q @ WS), add_identity(-2 * p * equation.E_times(WS)), N)
    if shift.imag:
        pair, _ = compose(step, StepMap(step.H.conj(), step.T.conj(), step.N.conj()))
        return StepMap(pair.H.real.copy(), pair.T.real.copy(), pair.N.real.copy())
    return step


def compose(first: StepMap, second: StepMap, only_H: bool = False) -> tuple[StepMap, float]:
    """One map after the other, and the relative change in H. With `only_H`, T and N are not brought up to date."""
    if first.thin and second.thin:
        return _compose_thin(first, second, only_H)
    first, second = first.dense(), second.dense()
    coupling = LU(add_identity(second.N @ first.H)) if second.N.any() else None
    WT = second.T if coupling is None else coupling.solve(second.T)
    increment = symmetric_product(second.T, first.H @ WT)
    H = second.H + increment
    change = ratio(norm(increment), norm(H))
    if only_H:
        return StepMap(H, first.T, first.N), change
    N = first.N if coupling is None else first.N + symmetric_product(first.T.T, coupling.solve(second.N) @ first.T.T)
    return StepMap(H, first.T @ WT, N), change


def iterates(equation: DenseEquation, shifts: Sequence[complex]) -> Iterator[tuple[StepMap, float]]:
    """The maps for 1, 2, 4, ... cycles of the shifts with the change that each made, until H is final or overflows.

    Of a pair of complex shifts only one is listed.
    """
    step = reduce(lambda first, second: compose(first, second)[0], (step_map(equation, shift) for shift in shifts))
    yield step, 1.0
    # What further steps add to H is of the order of T squared.
    while EPS < (remainder := norm(step.T) ** 2) < 1e100:
        last = remainder**2 < EPS * equation.n
        step, change = compose(step, step, only_H=last)
        yield step, change
        if last or not change > EPS:
            return


def _cores(N: Factored, H: Factored) -> tuple[Factored, Factored, Array]:
    """With U = N.L and V = H.L, the middle factors in inv(I + NH) N = U . U', H inv(I + NH) = V . V' and
    inv(I + NH) = I - U . V'."""
    overlap = N.L.T @ H.L
    inputs = inverse_factor(np.diag(N.signs) + (overlap * H.signs) @ overlap.T)
    outputs = inverse_factor(np.diag(H.signs) + (overlap.T * N.signs) @ overlap)
    return inputs, outputs, (inputs.L * inputs.signs) @ (inputs.L.T @ (overlap * H.signs))


def _compose_thin(first: StepMap, second: StepMap, only_H: bool) -> tuple[StepMap, float]:
    n = len(first.T)
    inputs, outputs, mixed = _cores(second.N, first.H)
    VT = first.H.L.T @ second.T
    increment = Factored(VT.T @ outputs.L, outputs.signs)
    H = second.H + increment
    change = ratio(increment.norm(), H.norm())
    if only_H:
        return StepMap(H, first.T, first.N), change
    TU = first.T @ second.N.L
    T: Array = first.T @ second.T
    T -= TU @ (mixed @ VT)
    N = first.N + Factored(TU @ inputs.L, inputs.signs)
    H, N = (factor.compressed() if factor.width > n // 4 else factor for factor in (H, N))
    step = StepMap(H, T, N)
    return step.dense() if H.width + N.width > n else step, change
