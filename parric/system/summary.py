"""What kind of system a problem is, for people and for JSON."""

from functools import partial
from typing import Any

from parric.errors import InputError
from parric.linalg.blocks.links import find_links
from parric.linalg.solvers.pencil import Pencil
from parric.problem.model import Problem
from parric.system.descriptor.analysis import Descriptor, with_descriptor


def structure_summary(problem: Problem) -> dict[str, Any]:
    """Collective. What keeps the other commands from taking the system is told, not raised."""
    try:
        return with_descriptor(problem, partial(_summary, problem))
    except InputError as error:
        return {"structure": "singular", "reason": str(error).removeprefix(f"{problem.source}: ")}


def _summary(problem: Problem, descriptor: Descriptor | None) -> dict[str, Any]:
    if descriptor is not None:
        return {"structure": descriptor.name, "finite_eigenvalues": descriptor.order}
    if problem.E is not None:
        with Pencil(problem.rows, problem.A, problem.E) as pencil:
            pencil.require_regular_E()
    second_order = not problem.delayed and find_links(problem.rows, problem.A, problem.E)
    return {"structure": "second-order" if second_order else "regular"}
