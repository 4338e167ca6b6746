"""Table 4.1 of Heyouni and Jbilou, "An extended block Arnoldi algorithm for large-scale solutions of the
continuous-time algebraic Riccati equation" (2009), as Markdown tables. Run it under mpiexec.

With PARRIC_TEST_DATA set, the rail and filter models join the comparison of poles.
"""

import os
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from mpi4py import MPI

import parric
from parric.gallery import build

INPUTS = Path(__file__).resolve().parents[2] / "inputs"
# Steps and rank, by the number of states.
PAPER = {6400: (14, 93), 8100: (17, 61), 12100: (17, 101)}
SEEDS = range(5)


def show(*cells: Any, header: bool = False) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print("\n" * header + "| " + " | ".join(map(str, cells)) + " |", flush=True)
        print(("| --- " * len(cells) + "|\n") * header, end="")


def span(values: Iterable[Any]) -> str:
    ordered = sorted(values)
    return str(ordered[0]) if ordered[0] == ordered[-1] else f"{ordered[0]} to {ordered[-1]}"


def table_4_1() -> None:
    titles = ("steps, paper", "steps", "rank, paper", "rank", "residual")
    show("n", "s", "p", *titles, f"steps, {len(SEEDS)} seeds", f"rank, {len(SEEDS)} seeds", header=True)
    for n, (steps, rank) in PAPER.items():
        path = INPUTS / f"table-4.1-{n}.toml"
        settings = tomllib.loads(path.read_text())
        model, ours = settings["model"], parric.solve(path)
        name = model.pop("name")
        draws = [parric.solve(build(name, model | {"seed": s}, MPI.COMM_WORLD), **settings["solve"]) for s in SEEDS]
        spans = span(draw.steps for draw in draws), span(draw.rank for draw in draws)
        show(n, model["outputs"], model["inputs"], steps, ours.steps, rank, ours.rank, f"{ours.residual:.1e}", *spans)


def poles() -> None:
    paths = [INPUTS / f"table-4.1-{n}.toml" for n in PAPER]
    if data := os.environ.get("PARRIC_TEST_DATA"):
        paths += [Path(data) / "models" / name for name in ("rail_5177.mat", "filter2D")]
    show("problem", "steps with `0`", "with `single`", "with `adaptive`", "its poles", header=True)
    for path in paths:
        runs = [parric.solve(path, method="eba", tol=1e-7, shifts=shifts) for shifts in (0, "single", "adaptive")]
        show(path.stem, *(run.steps for run in runs), len(set(runs[-1].history.shift)))


if __name__ == "__main__":
    table_4_1()
    poles()
