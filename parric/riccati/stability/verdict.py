"""The `stability` of a result."""

import logging

from parric.arrays import Block
from parric.errors import LinearSolveError
from parric.linalg.profile import phase
from parric.linalg.solvers.pencil import Pencil
from parric.riccati.equation import Equation
from parric.riccati.stability.loop import ClosedLoop, Findings
from parric.riccati.stability.proof import proves_stability
from parric.riccati.stability.search import find_unstable

log = logging.getLogger(__name__)


@phase("stability")
def closed_loop_stability(
    equation: Equation, pencil: Pencil, F: Block, residual_norm: float | None
) -> tuple[str, Findings | None]:
    """Collective. `pencil` is (A', E'), and `residual_norm` is None unless F belongs to a positive semidefinite X."""
    if proves_stability(equation, pencil, F, residual_norm):
        return "proved", None
    try:
        findings = find_unstable(ClosedLoop(pencil, F, equation.B))
    except LinearSolveError as error:
        log.warning("the closed loop's stability could not be checked: %s", error)
        return "unchecked", None
    if len(findings.unstable):
        return "unstable", findings
    if len(findings.values):
        return "marginal", findings
    if not findings.conclusive:
        log.warning("the closed loop's stability is in doubt: an eigenvalue estimate right of the axis did not settle")
        return "unchecked", findings
    return "checked", findings
