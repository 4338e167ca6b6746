"""The `stability` of a result."""

from parric.arrays import Block
from parric.linalg.profile import phase
from parric.linalg.solvers.pencil import Pencil
from parric.riccati.answer import Answer
from parric.riccati.equation import Equation
from parric.riccati.stability.proof import proves_stability
from parric.system.characteristic import ClosedLoop
from parric.system.stability.roots import Stability
from parric.system.stability.verdict import stability_of


@phase("stability")
def closed_loop_stability(equation: Equation, pencil: Pencil, F: Block, answer: Answer | None) -> Stability:
    """Collective. `pencil` is (A', E'), and `answer` is None unless F is its feedback."""
    if proves_stability(equation, pencil, F, answer):
        return Stability([], "proved")
    return stability_of(ClosedLoop(pencil, F, equation.B))
