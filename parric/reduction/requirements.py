"""What each kind needs of the full system, and the messages when it is lacking."""

import logging
import re
from dataclasses import replace

from parric.errors import InputError, LinearSolveError, NoStabilizingSolutionError, UnstableSystemError
from parric.linalg.solvers.pencil import Pencil
from parric.problem.model import Problem
from parric.reduction.request import Request
from parric.riccati.equation import Equation, make_equation
from parric.riccati.stability.loop import ClosedLoop
from parric.riccati.stability.search import find_unstable
from parric.riccati.stability.start import eigenvalue_text

log = logging.getLogger(__name__)


def bare_system(problem: Problem) -> Problem:
    """The problem's A, B, C, D and E, which are all that a reduction uses."""
    where = f"{problem.source}: " if problem.source else ""
    if problem.delayed or problem.tau_D:
        raise InputError(f"{where}this system has delays, which balanced reduction does not handle")
    missing = [name for name, count in (("B", problem.m), ("C", problem.p)) if not count]
    if missing:
        raise InputError(f"{where}a reduction needs {' and '.join(missing)}")
    weights = {"Q": problem.Q, "R": problem.R, "S": problem.S, "K0": problem.K0t}
    if unused := [name for name, matrix in weights.items() if matrix is not None]:
        log.warning("%sa reduction does not use %s", where, ", ".join(unused))
    return replace(problem, Q=None, R=None, S=None, K0t=None, state_Q=None, G=None)


def equations_of(problem: Problem, request: Request) -> list[Equation]:
    """Collective. The equation and its dual."""
    return [make_equation(problem, request.equation, dual, request.gamma) for dual in (False, True)]


def require_stable(request: Request, pencil: Pencil) -> None:
    """Collective. Raise if the kind needs a stable system and an eigenvalue on or right of the axis can be found."""
    if request.kind == "lqg":
        return
    nothing = pencil.rows.zeros(0)
    try:
        values = find_unstable(ClosedLoop(pencil.T, nothing, nothing)).values
    except LinearSolveError:
        return
    if len(values):
        raise unstable(request, values[0])


def unstable(request: Request, eigenvalue: complex) -> UnstableSystemError:
    return UnstableSystemError(
        f"the kind {request.kind} needs a stable system, but this one has the eigenvalue "
        f"{eigenvalue_text(eigenvalue)}; the kind lqg takes unstable systems"
    )


def lacking(request: Request, dual: bool, cause: str) -> NoStabilizingSolutionError:
    """What it means for the system that an equation has no stabilizing solution."""
    if request.kind == "bounded-real":
        return NoStabilizingSolutionError(
            f"the system is not strictly contractive: its H-infinity norm is not below gamma = {request.level:g}; "
            "give a gamma above the norm, which hinf computes"
        )
    if request.kind == "positive-real":
        return NoStabilizingSolutionError(
            "the system is not strictly passive: G(iw) + G(iw)* is not positive definite at some frequency"
        )
    # The solvers speak of the input, which for the dual equation is the output.
    value = re.search(r"eigenvalues? (-?\d[^,;]*)", cause)
    detail = f"the eigenvalue {value[1]} cannot be moved" if value else cause
    needed = "detectable" if dual else "stabilizable"
    return NoStabilizingSolutionError(f"the kind lqg needs a {needed} system, but this one is not: {detail}")
