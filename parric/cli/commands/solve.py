import argparse
import time
from contextlib import nullcontext
from typing import Any

from parric.riccati.options import EQUATIONS, LINEAR_SOLVERS, METHODS

HELP = "solve a Riccati or Lyapunov equation and store its factor and feedback"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    switch: dict[str, Any] = {"action": argparse.BooleanOptionalAction, "default": None}
    add("problem", metavar="PROBLEM", help="a .toml, .mat, .npz or .h5 file, or a set of matrix files")
    add("-o", "--output", metavar="RESULT.h5", required=True)
    add("--equation", choices=EQUATIONS, help="default: lqr")
    add("--dual", **switch, help="solve for the transposed system: the filter equation or the controllability Gramian")
    add("--gamma", type=float, metavar="G", help="the level of the bounded-real equation; default: 1")
    add("--method", choices=METHODS, help="default: auto")
    add("--tol", type=float, help="the relative residual to reach; default: 1e-8")
    add("--max-steps", type=int, metavar="N")
    add("--feedback-only", **switch, help="store K and no factor")
    add("--shifts", metavar="LIST", help="adaptive (default), single, or shifts to cycle through, as -1,-20+3j")
    add("--error-bound", **switch, help="also bound the error in X, with sep estimated")
    add("--linear-solver", choices=LINEAR_SOLVERS, help="default: auto")
    add("--group-size", type=int, metavar="RANKS", help="the ranks that share one factorization; default: automatic")
    add("--profile", action="store_true", help="add the seconds by phase to the summary")


def run(arguments: argparse.Namespace) -> dict[str, Any]:
    from inspect import signature

    from parric.api.solve import solve
    from parric.cli.settings import keeping_partial
    from parric.io.atomic import check_writable
    from parric.io.load import load
    from parric.io.result import attributes
    from parric.linalg.profile import phase, profiling
    from parric.riccati.solution import Solution

    started = time.perf_counter()

    def save(solution: Solution) -> dict[str, Any]:
        solution.save(arguments.output)
        summary = attributes(solution) | {"rank": solution.rank, "seconds": time.perf_counter() - started}
        hidden = () if arguments.json else ("format", "format_version", "fingerprint", "versions")
        return {name: value for name, value in summary.items() if name not in hidden} | {"output": arguments.output}

    flags = {name: value for name, value in vars(arguments).items() if name in signature(solve).parameters}
    with profiling() if arguments.profile else nullcontext() as profile, keeping_partial(save):
        with phase("read"):
            problem = load(arguments.problem)
        check_writable(arguments.output, problem.rows.comm, inputs=problem.files)
        summary = save(solve(problem, **flags))
    if profile is not None:
        summary["profile"] = {name: round(seconds, 3) for name, seconds in profile.ranked()}
    return summary
