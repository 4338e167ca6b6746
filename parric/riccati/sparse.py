"""A low-rank solve from start to verdict, with what it takes when the plain iteration is not enough."""

import logging
from dataclasses import replace
from typing import Any

from parric.errors import NoAnswerError, NoStabilizingSolutionError, NotConvergedError
from parric.linalg.solvers.dissipative import may_be_dissipative
from parric.linalg.solvers.pencil import Pencil
from parric.riccati.answer import Answer, answer_of
from parric.riccati.cfqadi.iteration import Cfqadi
from parric.riccati.defect import Defect, defect_at_zero
from parric.riccati.driver import Stop, iterate
from parric.riccati.equation import Equation
from parric.riccati.iteration import Iteration, Keeper, Snapshot, State
from parric.riccati.options import Options
from parric.riccati.solution import History, Solution, factor_fields
from parric.riccati.stability.start import eigenvalue_text, from_given_feedback, stabilized
from parric.riccati.stability.verdict import closed_loop_stability
from parric.riccati.thin import with_thin_terms

log = logging.getLogger(__name__)

_MOST_CORRECTIONS = 3


class _Stalled(NotConvergedError):
    pass


class _OutOfSteps(NotConvergedError):
    pass


def _method(name: str) -> Any:
    if name == "cfqadi":
        return Cfqadi
    from parric.riccati.eba.iteration import Eba

    return Eba


class SparseSolve:
    """All calls are collective. `pencil` holds the problem's A and E, and may serve other solves too."""

    def __init__(
        self, equation: Equation, options: Options, method: str, pencil: Pencil, keeper: Keeper | None = None
    ) -> None:
        self.equation, self.options, self.keeper = with_thin_terms(equation), options, keeper
        self.origin = defect_at_zero(self.equation, pencil)
        self.history, self.attempt = History(), 0
        self._negligible = 1e-3 * options.tol
        self._searched = False
        self._may_switch = options.method == "auto" and options.shifts == "adaptive"
        if keeper is not None and (snapshot := keeper.resume()):
            self.history, self.attempt = snapshot.history, snapshot.attempt
            self._begin(snapshot.method, self.origin.restored(snapshot.state), snapshot.state)
        elif equation.K0t is not None:
            self._begin(method, from_given_feedback(self.equation, self.origin, options.tol, keeper))
        else:
            self._begin(method, self.origin)

    def _begin(self, method: str, defect: Defect, state: State | None = None) -> None:
        self.attempt += state is None
        self.iteration: Iteration = _method(method)(defect, self.options, state)
        self.method, self.defect = method, defect
        self.answer: Answer | None = None
        self._max_steps = self.options.max_steps or len(self.history) + self.iteration.default_max_steps

    def run(self) -> Solution:
        """The stabilizing solution, or a NoAnswerError with what was reached."""
        stability = "unchecked"
        try:
            for corrections in range(_MOST_CORRECTIONS + 1):
                stability, answer = "unchecked", self._converge_by_any_means()
                # Its uncompressed factor would otherwise add to the peak of memory.
                del self.iteration
                norm = answer.residual_norm if answer.semidefinite else None
                stability, findings = closed_loop_stability(self.equation, self.origin.pencil, answer.F, norm)
                if findings is None or not len(findings.values):
                    break
                value = eigenvalue_text(findings.values[0])
                if stability == "marginal" and self.equation.has_feedback:
                    log.warning("the closed loop has the eigenvalue %s on the imaginary axis", value)
                    break
                if corrections == _MOST_CORRECTIONS:
                    raise NoStabilizingSolutionError(f"the closed loop keeps the unstable eigenvalue {value}")
                self._begin(self.method, stabilized(self._remaining(answer), self._negligible, findings))
        except NoAnswerError as error:
            kind = NotConvergedError if isinstance(error, NotConvergedError) else type(error)
            answer = self.answer or answer_of(self.equation, self.defect, self.iteration, self.options.tol)
            raise kind(str(error), self._solution(answer, False, stability)) from None
        return self._solution(answer, True, stability)

    def _converge_by_any_means(self) -> Answer:
        patient = False
        while True:
            try:
                return self._converge(stop_on_stall=not patient)
            except _OutOfSteps:
                raise
            except NoAnswerError as error:
                method = self.method
                if not self._searched:
                    self._searched = True
                    log.info("%s; looking for unstable eigenvalues", error)
                    if (start := stabilized(self.origin, self._negligible)) is not self.origin:
                        self._begin(method, start)
                        continue
                if isinstance(error, NoStabilizingSolutionError):
                    raise NoStabilizingSolutionError(f"no stabilizing solution: {self._reason(error)}") from None
                if self._may_switch and not (self.options.feedback_only and isinstance(error, _Stalled)):
                    self._may_switch, other = False, "eba" if method == "cfqadi" else "cfqadi"
                    log.info("%s; moving to %s", error, other)
                    self._begin(other, self.defect)
                elif isinstance(error, _Stalled):
                    patient = True
                else:
                    raise

    def _reason(self, error: NoAnswerError) -> str:
        if self.equation.kind == "bounded-real":
            return f"the system's H-infinity norm is not below gamma = {self.equation.gamma:g}"
        return "the system is not strictly passive" if self.equation.kind == "positive-real" else str(error)

    def _converge(self, stop_on_stall: bool) -> Answer:
        tol, iteration = self.options.tol, self.iteration
        target = 0.9 * tol
        while True:
            self.answer = None
            hooks: dict[str, Any] = {"keeper": self.keeper, "snapshot": self._snapshot}
            stop = iterate(iteration, target, self.history, self._max_steps, stop_on_stall=stop_on_stall, **hooks)
            if stop is Stop.STALL:
                raise _Stalled(f"{iteration.name} stalls at a residual of {iteration.residual:.1e}")
            if self.keeper is not None:
                self.keeper.finish(self._snapshot)
            if may_be_dissipative(self.origin.pencil):
                # The proof of stability needs the memory, and not the factors.
                self.origin.pencil.solves.release()
            answer = self.answer = answer_of(self.equation, self.defect, iteration, tol)
            if answer.residual <= tol:
                return answer
            if stop is Stop.STEP_LIMIT:
                raise _OutOfSteps(
                    f"not converged after {len(self.history)} steps: the residual is {answer.residual:.2e}, "
                    f"above the tolerance {tol:g}"
                )
            if not answer.residual - iteration.residual < tol or target < 1e-3 * tol:
                raise NotConvergedError(
                    f"rounding errors hold the residual at {answer.residual:.2e}, above the tolerance {tol:g}"
                )
            target = min(target, iteration.residual) / 4

    def _remaining(self, answer: Answer) -> Defect:
        if answer.X is not None:
            return self.origin.advanced(answer.X, self._negligible)
        assert answer.remainder is not None
        return replace(self.defect, F=answer.F, residual=answer.remainder)

    def _snapshot(self) -> Snapshot:
        state = self.iteration.state()
        self.defect.add_to(state)
        return Snapshot(self.method, self.attempt, self.history, state)

    def _solution(self, answer: Answer, converged: bool, stability: str) -> Solution:
        equation, options = self.equation, self.options
        fields = {} if answer.X is None or options.feedback_only else factor_fields(answer.X.L, answer.X.signs)
        if equation.has_feedback and "G" not in equation.matrices:
            fields["K"] = answer.F.T
        return Solution(
            equation.rows,
            equation.kind,
            equation.dual,
            self.method,
            converged,
            answer.residual,
            stability,
            options.tol,
            self.history,
            gamma=equation.gamma,
            matrices=equation.matrices,
            **fields,
        )
