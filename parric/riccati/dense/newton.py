"""Newton's method, which takes a first answer to the accuracy that the data allow."""

from dataclasses import dataclass

import numpy as np

from parric.arrays import Array
from parric.riccati.dense.closed_loop import ClosedLoop
from parric.riccati.dense.equation import DenseEquation, Residual
from parric.riccati.dense.kernels import EPS, norm, ratio
from parric.riccati.dense.result import StepLog
from parric.riccati.dense.spectrum import closed_loop_stability

_MAX_STEPS = 80
# Corrections that are no smaller than the one before.
_MAX_SETBACKS = 3
# Up to this order the last digit costs next to nothing.
_SMALL = 100
_FEW_SQUARINGS = 8
# A backward error within this factor of its floor is rounding.
_NEAR_FLOOR = 10


@dataclass(frozen=True, eq=False)
class Refined:
    X: Array
    residual: Residual
    loop: ClosedLoop
    stability: str

    @property
    def at_floor(self) -> bool:
        return _at_floor(self.residual)

    @property
    def converged(self) -> bool:
        """Just beyond the edge of solvability there are small residuals, but Newton's method finds no solution."""
        return self.residual.backward_error <= 1e3 * self.residual.floor


def refine(equation: DenseEquation, X: Array, shift: float, log: StepLog, lean: bool) -> Refined | None:
    """X improved and judged, or None if it is not finite. Unless `lean`, residuals are in extended precision."""
    thorough = not lean and equation.n <= _SMALL
    residual = equation.residual(X, accurate=thorough)
    if not np.isfinite(residual.backward_error):
        return None
    loop = ClosedLoop(equation, residual.closed_loop, shift)
    # Newton's method would only make a wrong solution more exact.
    if not loop.decays and closed_loop_stability(equation, X, residual) == "unstable":
        return Refined(X, residual, loop, "unstable")
    # Rounding in the residual is magnified by a slowly decaying closed loop, and by cancellation within its terms.
    cancels = residual.floor > 1e3 * EPS
    accurate = thorough or not (lean or (loop.decays and loop.squarings <= _FEW_SQUARINGS and not cancels))
    if residual.backward_error > 0 and (accurate or not _at_floor(residual)):
        if accurate and not thorough:
            residual = equation.residual(X, accurate=True)
        X, residual, loop = _iterate(X, residual, loop, shift, log, accurate=accurate, thorough=thorough)
    return Refined(X, residual, loop, "proved" if loop.proved_stable else closed_loop_stability(equation, X, residual))


def _iterate(
    X: Array, residual: Residual, loop: ClosedLoop, shift: float, log: StepLog, *, accurate: bool, thorough: bool
) -> tuple[Array, Residual, ClosedLoop]:
    equation = loop.equation
    best = X, residual, loop
    previous, setbacks = np.inf, 0
    for _ in range(_MAX_STEPS):
        if log.exhausted:
            break
        correction = loop.solve(residual.matrix)
        size = norm(correction)
        setback = not size < 0.9 * previous
        setbacks += setback
        if not np.isfinite(size) or setbacks > _MAX_SETBACKS or (setback and _at_floor(residual)):
            break
        X = X + correction
        change = ratio(size, norm(X))
        log.add("newton", change)
        residual = equation.residual(X, accurate)
        if not np.isfinite(residual.backward_error):
            break
        if not loop.stands_for(residual.closed_loop):
            loop = ClosedLoop(equation, residual.closed_loop, shift)
        if residual.backward_error <= max(best[1].backward_error, 4 * residual.floor):
            best = X, residual, loop
        final = change <= 2 * EPS if thorough else not accurate or change < 1e-10 or size > previous / 4
        if residual.backward_error == 0 or (final and _at_floor(residual)):
            break
        previous = size
    return best


def _at_floor(residual: Residual) -> bool:
    return residual.backward_error <= _NEAR_FLOOR * residual.floor
