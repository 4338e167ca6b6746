"""`parric.solve`."""

import logging
import time
from dataclasses import fields, replace
from typing import Any

import numpy as np

from parric.arrays import Comm
from parric.errors import InputError, NoAnswerError
from parric.linalg.pencil import Pencil
from parric.linalg.profile import phase
from parric.problem.build import as_problem
from parric.problem.fingerprint import fingerprint
from parric.problem.model import Problem
from parric.problem.names import suggestion
from parric.riccati.dispatch import solve_equation
from parric.riccati.equation import make_equation
from parric.riccati.options import Options
from parric.riccati.solution import Solution

log = logging.getLogger(__name__)


def solve(
    A: Any,
    B: Any = None,
    C: Any = None,
    *,
    E: Any = None,
    D: Any = None,
    Q: Any = None,
    R: Any = None,
    S: Any = None,
    G: Any = None,
    K0: Any = None,
    equation: str | None = None,
    dual: bool | None = None,
    gamma: float | None = None,
    method: str | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    feedback_only: bool | None = None,
    shifts: Any = None,
    error_bound: bool | None = None,
    linear_solver: str | None = None,
    group_size: int | None = None,
    comm: Comm = None,
) -> Solution:
    """Collective. The stabilizing solution of

        A'XE + E'XA + C'QC - (E'XB + S) inv(R) (E'XB + S)' = 0,       K = inv(R) (E'XB + S)'.

    `A` may also be a Problem or a path. Matrices are NumPy arrays or SciPy sparse matrices, whole on every rank, or
    PETSc matrices. The options are the flags of `parric solve`. One left at None comes from the TOML problem's [solve]
    table, or else has its default: equation "lqr", method "auto", tol 1e-8, shifts "adaptive".

    Raises InputError for bad input, and a NoAnswerError, whose `result` holds what was reached, for no answer.
    """
    given = {name: value for name, value in locals().items() if name in _OPTIONS and value is not None}
    started = time.perf_counter()
    problem = as_problem(A, B, C, comm=comm, E=E, D=D, Q=Q, R=R, S=S, G=G, K0=K0)
    options = Options(**(_table(problem) | given))
    general = make_equation(problem, options.equation, options.dual, options.gamma)
    stamp = fingerprint(problem)

    def finished(solution: Solution) -> Solution:
        return replace(solution, fingerprint=stamp, seconds=time.perf_counter() - started)

    with phase("set-up"):
        pencil = Pencil(problem.rows, problem.A, problem.E, options.linear_solver, options.group_size)
    # Overflow in a diverging iteration is found and reported by the checks on the result.
    with pencil, np.errstate(all="ignore"):
        pencil.require_regular_E(problem.source)
        try:
            return finished(solve_equation(general, options, pencil))
        except NoAnswerError as error:
            error.result = error.result and finished(error.result)
            raise


_OPTIONS = [field.name for field in fields(Options)]


def _table(problem: Problem) -> dict[str, Any]:
    table = dict(problem.options.get("solve", {}))
    for key in table:
        if key not in _OPTIONS:
            raise InputError(f"{problem.source}: [solve] has no key {key!r}; {suggestion(key, _OPTIONS)}")
    return table
