"""parric compare: how far apart the solutions in two result files are."""

import argparse
from typing import Any

from parric.errors import InputError

HELP = "the relative difference of two results, and the angles between their leading subspaces"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("first", metavar="A.h5", help="a result of parric solve")
    parser.add_argument("second", metavar="B.h5", help="another result with as many states")
    parser.add_argument(
        "--dimension",
        type=int,
        metavar="K",
        help="compare the spaces of the K leading eigenvectors of X (default: up to 10, ending at a gap)",
    )


def run(arguments: argparse.Namespace) -> dict[str, Any]:
    from parric.io.result import read_solution
    from parric.modified.comparison import compare_factors

    paths = arguments.first, arguments.second
    first, second = solutions = [read_solution(path) for path in paths]
    if first.rows.n != second.rows.n:
        raise InputError(f"{paths[0]} has {first.rows.n} states, but {paths[1]} has {second.rows.n}")
    result = compare_factors(first.rows, _factors(first, paths[0]), _factors(second, paths[1]), arguments.dimension)
    return {
        "relative_difference": result.difference,
        "dimension": len(result.angles),
        "largest_angle": result.angles[-1] if len(result.angles) else None,
        "angles": result.angles,
        "norms": result.norms,
        "ranks": result.ranks,
        "converged": [solution.converged for solution in solutions],
    }


def _factors(solution: Any, path: str) -> tuple[Any, Any]:
    if solution.Z is None and solution.L is None:
        raise InputError(f"{path} holds no factor of X; solve again without --feedback-only")
    return (solution.Z, None) if solution.L is None else (solution.L, solution.D)
