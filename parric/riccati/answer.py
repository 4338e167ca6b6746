"""From an iteration's last state to what is stored: the compressed factor with its recomputed residual."""

from dataclasses import dataclass

import numpy as np

from parric.arrays import Block
from parric.linalg.blocks.lowrank import LowRank
from parric.linalg.blocks.tall import symmetric_norm
from parric.riccati.cfqadi.iteration import Cfqadi
from parric.riccati.compression import compressed
from parric.riccati.defect import Defect
from parric.riccati.equation import Equation
from parric.riccati.iteration import Iteration
from parric.riccati.residual import Residual


@dataclass(frozen=True)
class Answer:
    # None from CFQADI with feedback-only.
    X: LowRank | None
    F: Block
    # The 2-norm of the left-hand side, and the same relative to that at X = 0.
    residual_norm: float
    residual: float
    semidefinite: bool
    # The left-hand side itself, where there is no X to recompute it from.
    remainder: LowRank | None = None


def answer_of(equation: Equation, defect: Defect, iteration: Iteration, tol: float) -> Answer:
    """Collective."""
    X = iteration.solution()
    if X is None:
        assert isinstance(iteration, Cfqadi)
        residual = iteration.residual + iteration.drift
        semidefinite = bool((iteration.signs > 0).all() and (defect.X0.signs > 0).all())
        remainder = LowRank(iteration.W, defect.residual.signs)
        return Answer(None, iteration.F, residual * defect.scale, residual, semidefinite, remainder)
    whole = Residual(equation, defect.pencil, X)
    converged = iteration.residual <= tol
    budget = (0.5 * (tol - iteration.residual) if converged else 1e-3 * iteration.residual) * defect.scale
    answer = measured(equation, defect, compressed(defect, X, whole.F, max(1e-5 * tol, 4e-16), budget))
    if converged and not answer.residual <= tol:
        # Mixing columns of very different size can cost more than the tolerance leaves.
        uncompressed = measured(equation, defect, X)
        return uncompressed if uncompressed.residual <= tol else answer
    return answer


def measured(equation: Equation, origin: Defect, X: LowRank, exact: bool = False) -> Answer:
    """Collective. The feedback and the residual of X."""
    residual = Residual(equation, origin.pencil, X)
    norm = residual.norm(exact)
    # Without a constant term, the quadratic one is the measure.
    scale = origin.scale or symmetric_norm(equation.rows, [residual.F], equation.R)
    return Answer(X, residual.F, norm, norm / scale if scale else np.inf if norm else 0.0, bool((X.signs > 0).all()))
