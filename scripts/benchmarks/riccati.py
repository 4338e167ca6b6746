"""The whole parric process on 2 ranks against pyMOR's RADI solve, both to 1e-8 by an independent residual."""

import argparse
import sys
import tempfile
from collections import Counter
from pathlib import Path
from statistics import median

from harness import Run, data_folder, hardware, parric, peer_python, print_table, timed

MODELS = {
    "rail": None,
    "2d": ["convection-diffusion-2d", "--grid", 500],
    "3d": ["convection-diffusion-3d", "--grid", 30],
    "convective": ["convection-diffusion-2d", "--grid", 100, "--convection", 100],
    "lightly-damped": ["mass-spring", "--masses", 10000, "--damping", 0.05],
}
PEER = Path(__file__).with_name("riccati_peer.py")


def problem_file(name: str, folder: Path) -> Path:
    path = folder / f"{name}.h5"
    model = MODELS[name]
    if model is None:
        parric("convert", data_folder() / "models/rail_79841.mat", "-o", path, ranks=1)
    else:
        parric("generate", *model, "-o", path, ranks=1)
    return path


def solved(problem: Path, result: Path, ranks: int) -> Run:
    result.unlink(missing_ok=True)
    return parric("solve", problem, "-o", result, "--profile", ranks=ranks)


def compare(name: str, folder: Path, repeats: int) -> tuple[list[object], Counter[str]]:
    problem, result = problem_file(name, folder), folder / "result.h5"
    ours, alone, theirs = [], [], []
    for repeat in range(repeats):
        alone.append(solved(problem, result, ranks=1))
        ours.append(solved(problem, result, ranks=2))
        theirs.append(timed([peer_python(), PEER, "solve", problem, *(["--residual"] if repeat == 0 else [])]))
    residual = timed([peer_python(), PEER, "residual", problem, result]).output["residual"]
    if not residual <= 1e-8:
        sys.exit(f"{name}: the independent residual of parric's factor is {residual:.2e}")
    two, one = (median(run.seconds for run in runs) for runs in (ours, alone))
    peer = median(run.output["seconds"] for run in theirs)
    middle = min(ours, key=lambda run: abs(run.seconds - two))
    phases = Counter(middle.output["profile"])
    phases["start-up"] = middle.seconds - sum(phases.values())
    return [
        f"{name}, n = {middle.output['n']:,}",
        f"{peer:.1f}",
        f"{two:.2f}",
        f"**{peer / two:.1f}**",
        f"{one / two:.2f}",
        f"{theirs[0].output['megabytes']:.0f} / {max(run.peak_megabytes for run in ours):.0f}",
        f"{theirs[0].output['columns']} / {middle.output['rank']}",
        f"{theirs[0].output['residual']:.1e} / {residual:.1e}",
    ], phases


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", metavar="MODEL", help=f"of {', '.join(MODELS)}; default: all")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    results = {}
    with tempfile.TemporaryDirectory() as folder:
        for name in arguments.models or MODELS:
            results[name] = compare(name, Path(folder), arguments.repeats)
            print(*results[name][0], file=sys.stderr)
    print(f"{hardware()}; medians of {arguments.repeats}; pairs are pyMOR / parric\n")
    header = ["model", "pyMOR, s", "parric, s", "times faster", "1 rank / 2 ranks", "peak MB", "columns", "residual"]
    print_table(header, [line for line, _ in results.values()])
    shares = {
        name: {key: value / phases.total() for key, value in phases.items()} for name, (_, phases) in results.items()
    }
    totals = sum(map(Counter, shares.values()), Counter())
    print()
    print_table(
        ["phase", *shares],
        [[phase, *(f"{share.get(phase, 0):.0%}" for share in shares.values())] for phase, _ in totals.most_common()],
    )


if __name__ == "__main__":
    main()
