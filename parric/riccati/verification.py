"""Checking a stored solution against its equation, trusting none of its attributes but the tolerance."""

from dataclasses import dataclass, field

import numpy as np

from parric.arrays import Array
from parric.errors import InputError
from parric.linalg.blocks.lowrank import LowRank, signed_factor
from parric.linalg.blocks.tall import times
from parric.linalg.ranks import on_root
from parric.linalg.solvers.pencil import Pencil
from parric.riccati.answer import measured
from parric.riccati.defect import defect_at_zero
from parric.riccati.equation import Equation
from parric.riccati.solution import Solution
from parric.riccati.stability.loop import Findings
from parric.riccati.stability.start import cost_of_feedback, eigenvalue_text
from parric.riccati.stability.verdict import closed_loop_stability
from parric.riccati.thin import with_thin_terms

# Eigenvalues of the Hamiltonian on the axis are double, so they move by the root of the rounding error.
_MARGINAL = 1e-6


@dataclass
class Verdict:
    residual: float | None = None
    backward_error: float | None = None
    # The relative difference between the stored K and the one that belongs to X.
    feedback_error: float | None = None
    stability: str = "unchecked"
    faults: list[str] = field(default_factory=list)


def verify(equation: Equation, pencil: Pencil, solution: Solution, tol: float) -> Verdict:
    """Collective. Without a stored factor, X is the cost of the stored K, from a Lyapunov equation."""
    rows, verdict, thin = equation.rows, Verdict(), with_thin_terms(equation)
    origin = defect_at_zero(thin, pencil)
    F = None if solution.K is None else np.asfortranarray(solution.K.T)
    if F is not None and F.shape != equation.B.shape:
        raise InputError(f"the result's K has {F.shape[1]} rows, but the equation has {equation.B.shape[1]} inputs")
    X = _factor(solution)
    if X is None and F is None:
        raise InputError("the result holds neither a factor nor K")
    stored_factor, norm = X is not None, None
    if X is None and F is not None:
        X = cost_of_feedback(thin, origin, F, 0.1 * tol)
    if X is None:
        verdict.faults.append("the cost of K could not be computed")
    else:
        answer = measured(thin, origin, X, exact=True)
        verdict.residual = answer.residual
        if F is not None:
            verdict.feedback_error = rows.norm(F - answer.F) / (rows.norm(answer.F) or 1.0)
            # The residual of a Newton step is quadratic in its change to K.
            if not verdict.feedback_error <= (max(tol, 1e-7) if stored_factor else np.sqrt(tol)):
                verdict.faults.append(f"K differs by {verdict.feedback_error:.1e} from the feedback of X")
        norm = answer.residual_norm if answer.semidefinite and stored_factor and not verdict.faults else None
        F = answer.F if F is None else F
        if solution.X is not None:
            verdict.backward_error, mismatch = _dense_errors(equation, solution.X, X)
            if not mismatch <= max(tol, 1e-6):
                verdict.faults.append(f"the factor differs by {mismatch:.1e} from X")
        name, error = (
            ("residual", answer.residual) if solution.X is None else ("backward error", verdict.backward_error)
        )
        if error is None or not error <= tol:
            verdict.faults.insert(0, f"the {name} {error:.2e} is above the tolerance {tol:g}")
    assert F is not None
    verdict.stability, findings = closed_loop_stability(thin, origin.pencil, F, norm)
    if findings is not None and len(findings.values):
        _judge_eigenvalues(verdict, findings, solution, thin)
    return verdict


def _judge_eigenvalues(verdict: Verdict, findings: Findings, solution: Solution, equation: Equation) -> None:
    value = findings.values[0]
    if solution.stability == "marginal" and (findings.values.real <= _MARGINAL * abs(findings.values)).all():
        verdict.stability = "marginal"
    if verdict.stability == "unstable" or not equation.has_feedback:
        verdict.faults.append(f"the closed loop has the eigenvalue {eigenvalue_text(value)}")


def _factor(solution: Solution) -> LowRank | None:
    if solution.Z is not None:
        return LowRank(solution.Z, np.ones(solution.Z.shape[1]))
    D = solution.D
    if solution.L is None or D is None:
        return None
    M, signs = on_root(solution.rows.comm, lambda: signed_factor(D))
    return LowRank(times(solution.L, M), signs)


def _dense_errors(equation: Equation, X: Array, factor: LowRank) -> tuple[float, float]:
    """The backward error of X, and its relative distance from the factor."""
    from parric.riccati.dense.checks import checked_equation
    from parric.riccati.dense.general import WholeEquation

    build, L = WholeEquation.gathered(equation), equation.rows.gather(factor.L)

    def compute() -> tuple[float, float]:
        whole = build()
        residual = checked_equation(*whole.plain_terms(), whole.E).residual((X + X.T) / 2, accurate=True)
        return residual.backward_error, float(np.linalg.norm((L * factor.signs) @ L.T - X) / (np.linalg.norm(X) or 1.0))

    return on_root(equation.rows.comm, compute)
