"""The dense solver: which method is tried when, and what counts as an answer."""

import logging
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np

from parric.arrays import Array
from parric.errors import InputError, NoStabilizingSolutionError, NotConvergedError
from parric.riccati.dense import starts
from parric.riccati.dense.balancing import balanced
from parric.riccati.dense.checks import checked_equation, checked_shifts
from parric.riccati.dense.condition import condition_estimate
from parric.riccati.dense.equation import DenseEquation
from parric.riccati.dense.kernels import EPS
from parric.riccati.dense.newton import Refined, refine
from parric.riccati.dense.result import DenseSolution, StepLog
from parric.riccati.dense.shifts import modulus_range, spread_shifts
from parric.riccati.dense.spectrum import axis_crossing, closed_loop_stability, unreachable_mode

logger = logging.getLogger(__name__)

METHODS = ("auto", "qadi", "sign")
# A solution that is marginal, or exists only thanks to rounding, has at least this condition number.
_SUSPECT_CONDITION = 1e6
_FEW_DIGITS = 6


def solve_dense(
    A: Any,
    G: Any,
    Q: Any,
    E: Any = None,
    *,
    method: str = "auto",
    tol: float = 1e-8,
    max_steps: int | None = None,
    shifts: int | Sequence[complex] | None = None,
    lean: bool = False,
) -> DenseSolution:
    """The X with A'XE + E'XA + Q - E'XGXE = 0 for which (A - GXE, E) is stable, or else marginally so.

    G and Q are symmetric and may be indefinite; each is an array, a `Factored` or the number 0. `auto` runs QADI
    and falls back on the sign iteration. The answer is refined to rounding level whatever `tol` is, which only says
    what backward error still counts as an answer. `shifts` are those of QADI, or their number. A `lean` solve, for
    use inside other iterations, has no extended precision, condition estimate or warning.

    Raises NoStabilizingSolutionError with the reason, or NotConvergedError; their `result` is the best X found.
    """
    if method not in METHODS:
        raise InputError(f"the dense method must be one of {', '.join(METHODS)}, not {method!r}")
    if not tol > 0 or (max_steps is not None and max_steps < 1):
        raise InputError("tol and max_steps must be positive")
    log = StepLog(max_steps)
    # Overflow is how an attempt fails; every result is tested for it.
    with np.errstate(all="ignore"):
        equation = balanced(checked_equation(A, G, Q, E))
        if equation.mass_factors is not None and equation.mass_factors.reciprocal_condition() < EPS / 2:
            raise InputError("E is singular to working precision; descriptor systems are not supported")
        solution = _Search(equation, method, tol, shifts, log, lean).run()
    if not lean:
        _warn(solution)
    return solution


class _Search:
    """Tries one start after another until one refines to an answer."""

    def __init__(
        self,
        equation: DenseEquation,
        method: str,
        tol: float,
        shifts: int | Sequence[complex] | None,
        log: StepLog,
        lean: bool,
    ) -> None:
        self.equation, self.method, self.tol, self.log, self.lean = equation, method, tol, log, lean
        self.best: tuple[str, Refined] | None = None
        least, greatest = modulus_range(equation)
        self.middle = spread_shifts(least, greatest, 1)[0]
        if shifts is None:
            shifts = 1 + int(np.log10(greatest / least) / 8)
        if isinstance(shifts, int | np.integer):
            shifts = spread_shifts(least, greatest, int(shifts))
        self.shifts = checked_shifts(shifts)

    def run(self) -> DenseSolution:
        for method, X in self._starts():
            refined = refine(self.equation, X, self.middle, self.log, self.lean)
            if refined is not None:
                if self.best is None or _rank(refined) < _rank(self.best[1]):
                    self.best = method, refined
                if (solution := self._accepted(method, refined)) is not None:
                    return solution
                if refined.at_floor and refined.stability in ("proved", "checked"):
                    raise self._not_converged("; rounding allows no less")
            if self.log.exhausted:
                raise self._not_converged(f" at the limit of {self.log.limit} steps")
        self._refuse(unreachable_mode(self.equation, 1e-9) or axis_crossing(self.equation, only_simple=False))
        if self.best is not None:
            method, refined = self.best
            # Newton's method ends early at a defective eigenvalue on the axis.
            if refined.stability == "marginal" and refined.residual.backward_error <= min(self.tol, 1e-10):
                return self._solution(method, refined, "marginal", None if self.lean else np.inf)
        raise self._not_converged("; the equation is too ill-conditioned, or has no stabilizing solution")

    def _starts(self) -> Iterator[tuple[str, Array]]:
        equation, log = self.equation, self.log
        first = "sign" if self.method == "sign" else "qadi"
        sign_starts = (("sign", X) for X in starts.by_sign(equation, log))
        if not equation.Q.any():
            yield first, np.zeros_like(equation.Q)
        elif first == "qadi":
            yield first, starts.by_qadi(equation, self.shifts, log)
        else:
            yield from islice(sign_starts, 1)
        # Eigenvalues cost less than the tries that remain.
        self._refuse(unreachable_mode(equation, 100 * EPS) or axis_crossing(equation, only_simple=True))
        if first == "qadi":
            yield first, starts.by_qadi_from_definite(equation, self.shifts, log)
        if self.method != "qadi":
            yield from sign_starts
        for nearby in starts.off_axis(equation):
            if self.method == "qadi":
                yield "qadi", starts.by_qadi(nearby, self.shifts, log)
            else:
                yield from (("sign", X) for X in starts.by_sign(nearby, log))

    def _accepted(self, method: str, refined: Refined) -> DenseSolution | None:
        stability = refined.stability
        if stability == "unstable" or not refined.residual.backward_error <= self.tol:
            return None
        condition = None
        if not self.lean and stability != "marginal":
            condition = condition_estimate(refined.loop, refined.X)
        suspect = condition is not None and condition > _SUSPECT_CONDITION
        if stability == "proved" and (suspect or not refined.at_floor):
            by_eigenvalues = closed_loop_stability(self.equation, refined.X, refined.residual)
            stability = "marginal" if by_eigenvalues == "marginal" else stability
        if stability == "marginal":
            # Just beyond the edge of solvability there are small residuals, but no solutions.
            if refined.residual.backward_error > 1e3 * refined.residual.floor:
                return None
            condition = None if self.lean else np.inf
        if stability == "marginal" or suspect:
            self._refuse(unreachable_mode(self.equation, 100 * EPS))
        return self._solution(method, refined, stability, condition)

    def _solution(self, method: str, refined: Refined, stability: str, condition: float | None) -> DenseSolution:
        X, error = self.equation.original(refined.X), refined.residual.backward_error
        return DenseSolution(X, error, stability, condition, method, tuple(self.log.steps))

    def _partial(self) -> DenseSolution:
        if self.best is None:
            method = "qadi" if self.method == "qadi" else "sign"
            return DenseSolution(np.zeros_like(self.equation.A), 1.0, "unchecked", None, method, tuple(self.log.steps))
        method, refined = self.best
        # Far from a solution, `marginal` only says that the residual is too large to tell.
        return self._solution(method, refined, refined.stability.replace("marginal", "unchecked"), None)

    def _refuse(self, reason: str | None) -> None:
        if reason is not None:
            raise NoStabilizingSolutionError(f"no stabilizing solution: {reason}", self._partial())

    def _not_converged(self, detail: str) -> NotConvergedError:
        partial = self._partial()
        state = f"the backward error is {partial.backward_error:.1e} for a tolerance of {self.tol:.1e}"
        if partial.stability == "unstable":
            state += " and the closed loop is unstable"
        return NotConvergedError(f"not converged: {state}{detail}", partial)


def _rank(refined: Refined) -> tuple[bool, float]:
    return refined.stability == "unstable", refined.residual.backward_error


def _warn(solution: DenseSolution) -> None:
    if solution.stability == "marginal":
        logger.warning(
            "the solution is only marginally stabilizing: the closed loop has eigenvalues on the imaginary axis, "
            "and half of the digits of X or more may be lost"
        )
    elif solution.condition is not None:
        digits = -np.log10(solution.condition * EPS)
        if digits < _FEW_DIGITS:
            logger.warning(
                "the equation is ill-conditioned (condition estimate %.1e): as few as %d digits of X can be trusted",
                solution.condition,
                max(digits, 0),
            )
