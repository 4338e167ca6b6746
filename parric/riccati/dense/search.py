"""Which method is tried when, and what counts as an answer."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import islice

import numpy as np

from parric.arrays import Array
from parric.errors import NoStabilizingSolutionError, NotConvergedError
from parric.riccati.dense import starts
from parric.riccati.dense.checks import checked_shifts
from parric.riccati.dense.condition import condition_estimate
from parric.riccati.dense.equation import DenseEquation
from parric.riccati.dense.kernels import EPS, norm
from parric.riccati.dense.newton import Refined, refine
from parric.riccati.dense.result import DenseSolution, StepLog
from parric.riccati.dense.shifts import modulus_range, spread_shifts
from parric.riccati.dense.spectrum import HamiltonianSpectrum, closed_loop_stability, unreachable_mode

# A solution that is marginal, or exists only thanks to rounding, has at least this condition number.
_SUSPECT_CONDITION = 1e6
# Newton's method ends early at a defective eigenvalue on the axis; this much then passes for marginal.
_DEFECTIVE_ERROR = 1e-10
_DECADES_PER_SHIFT = 8


class Search:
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
            shifts = 1 + int(np.log10(greatest / least) / _DECADES_PER_SHIFT)
        if isinstance(shifts, int | np.integer):
            shifts = spread_shifts(least, greatest, int(shifts))
        self.shifts = checked_shifts(shifts)

    def run(self) -> DenseSolution:
        for method, X in self._starts():
            refined = refine(self.equation, X, self.middle, self.log, self.lean)
            if refined is not None:
                if self.best is None or _rank(refined) < _rank(self.best[1]):
                    self.best = method, refined
                in_haste = (self.lean or self.log.exhausted) and refined.stability != "marginal"
                if self._meets_tolerance(refined) and (refined.converged or in_haste):
                    return self._answer(method, refined)
                if refined.at_floor and refined.stability in ("proved", "checked"):
                    raise self._not_converged("; rounding allows no less")
            if self.log.exhausted:
                raise self._not_converged(f" at the limit of {self.log.limit} steps")
        return self._last_resort()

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
        self._refuse(unreachable_mode(equation, 100 * EPS) or self._spectrum.crossing(only_simple=True))
        if not equation.G.any():
            yield first, starts.by_schur(equation)
        if first == "qadi":
            yield first, starts.by_qadi_from_definite(equation, self.shifts, log)
        if self.method != "qadi":
            yield from sign_starts
        for nearby in starts.off_axis(equation) if self._spectrum.may_touch_axis else ():
            if self.method == "qadi":
                yield "qadi", starts.by_qadi(nearby, self.shifts, log)
            else:
                yield from (("sign", X) for X in starts.by_sign(nearby, log))

    def _last_resort(self) -> DenseSolution:
        """The best try, though Newton's method could not finish it, or else the reason why there is no answer."""
        self._refuse(unreachable_mode(self.equation, 1e-9))
        if self.best is not None and self._meets_tolerance(refined := self.best[1]):
            marginal, small = refined.stability == "marginal", refined.residual.backward_error <= _DEFECTIVE_ERROR
            if (marginal and small) if self._spectrum.may_touch_axis else not marginal:
                return self._answer(*self.best)
        self._refuse(self._spectrum.crossing(only_simple=False))
        raise self._not_converged("; the equation is too ill-conditioned, or has no stabilizing solution")

    @cached_property
    def _spectrum(self) -> HamiltonianSpectrum:
        return HamiltonianSpectrum(self.equation)

    def _meets_tolerance(self, refined: Refined) -> bool:
        residual = refined.residual
        if refined.stability == "unstable" or not residual.error <= self.tol:
            return False
        # Where rounding excuses a large residual, Newton's method must show that X is right all the same.
        return residual.backward_error <= self.tol or norm(refined.loop.solve(residual.matrix)) <= 1e-6 * norm(
            refined.X
        )

    def _answer(self, method: str, refined: Refined) -> DenseSolution:
        stability, condition = refined.stability, None
        if not self.lean and stability != "marginal":
            condition = condition_estimate(refined.loop, refined.X)
        suspect = condition is not None and condition > _SUSPECT_CONDITION
        if stability == "proved" and suspect:
            by_eigenvalues = closed_loop_stability(self.equation, refined.X, refined.residual)
            stability = "marginal" if by_eigenvalues == "marginal" else stability
        if stability == "marginal" or suspect:
            self._refuse(unreachable_mode(self.equation, 100 * EPS))
        if stability == "marginal" and not self.lean:
            condition = np.inf
        return self._solution(method, refined, stability, condition)

    def _solution(self, method: str, refined: Refined, stability: str, condition: float | None) -> DenseSolution:
        X, error = self.equation.original(refined.X), refined.residual.error
        return DenseSolution(X, error, stability, condition, method, tuple(self.log.steps))

    def _partial(self) -> DenseSolution:
        if self.best is None:
            method = "qadi" if self.method == "qadi" else "sign"
            return DenseSolution(np.zeros_like(self.equation.A), 1.0, "unchecked", None, method, tuple(self.log.steps))
        method, refined = self.best
        # Far from a solution, `marginal` only says that the residual is too large to tell.
        return self._solution(method, refined, refined.stability.replace("marginal", "unchecked"), None)

    def _refuse(self, error: NoStabilizingSolutionError | None) -> None:
        if error is not None:
            raise error.carrying(self._partial())

    def _not_converged(self, detail: str) -> NotConvergedError:
        partial = self._partial()
        state = f"the backward error is {partial.backward_error:.1e} for a tolerance of {self.tol:.1e}"
        if partial.backward_error <= self.tol and partial.stability != "unstable":
            state = "Newton's method finds no solution near the best approximation"
        if partial.stability == "unstable":
            state += " and the closed loop is unstable"
        return NotConvergedError(f"not converged: {state}{detail}", partial)


def _rank(refined: Refined) -> tuple[bool, float]:
    return refined.stability == "unstable", refined.residual.backward_error
