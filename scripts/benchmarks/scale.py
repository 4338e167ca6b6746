"""Time and memory on 2 ranks up to a million states, and the memory of --feedback-only against the steps."""

import argparse
import sys
import tempfile
from pathlib import Path

from harness import hardware, parric, peer_python, print_table, timed

SERIES = {
    "2d": ("convection-diffusion-2d", (316, 1000), []),
    # The smaller size would be factored by default; the larger is solved iteratively in any case.
    "3d": ("convection-diffusion-3d", (46, 100), ["--linear-solver", "iterative"]),
}


def growth(name: str, problem: Path, result: Path) -> list[list[object]]:
    model, grids, flags = SERIES[name]
    lines, first = [], None
    for grid in grids:
        parric("generate", model, "--grid", grid, "-o", problem)
        run = parric("solve", problem, "-o", result, "--profile", *(flags if first is None else []))
        check = timed([peer_python(), Path(__file__).with_name("riccati_peer.py"), "residual", problem, result])
        result.unlink()
        first = first or run
        figures = [run.output[key] for key in ("method", "steps", "stability")]
        times = [f"{run.seconds:.1f}", f"{run.seconds / first.seconds:.1f}", f"{run.peak_megabytes:.0f}"]
        lines.append([f"{name}, n = {run.output['n']:,}", *figures, *times, f"{check.output['residual']:.1e}"])
        print(*lines[-1], run.output["profile"], file=sys.stderr)
    return lines


def feedback_only(problem: Path, result: Path) -> list[list[object]]:
    parric("generate", "convection-diffusion-2d", "--grid", 316, "-o", problem)
    lines = []
    for tol in (1e-5, 1e-9, 1e-12):
        runs = [parric("solve", problem, "-o", result, "--tol", tol, *flag) for flag in (["--feedback-only"], [])]
        lines.append([tol, runs[0].output["steps"], *(f"{run.peak_megabytes:.0f}" for run in runs)])
    return lines


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help="of 2d, 3d, feedback-only; default: all")
    parts = parser.parse_args().parts or [*SERIES, "feedback-only"]
    print(hardware())
    with tempfile.TemporaryDirectory() as folder:
        files = Path(folder, "problem.h5"), Path(folder, "result.h5")
        header = ["model", "method", "steps", "stability", "seconds", "growth", "peak MB a rank", "residual"]
        print_table(header, [line for name in SERIES if name in parts for line in growth(name, *files)])
        if "feedback-only" in parts:
            print_table(["tolerance", "steps", "MB a rank, feedback only", "with Z"], feedback_only(*files))


if __name__ == "__main__":
    main()
