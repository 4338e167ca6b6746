"""What a checkpoint at every step costs on rail_79841, and the ranks' peak memory on HDF5 problems (Linux).

python scripts/benchmarks/checkpoint.py time [REPEATS] | memory

The files go to TMPDIR, which should be on the disk in question.
"""

import os
import statistics
import sys
import tempfile
from pathlib import Path

from harness import data_folder, hardware, parric, print_table, timed

# The solve command, with each rank's high-water mark read and reset wherever the phase changes.
PEAKS_BY_PHASE = """
import json, re, sys
from pathlib import Path
from parric.cli.main import main
from parric.linalg.profile import Profile

peaks, switch = {}, Profile.switch
def measuring(profile, name):
    megabytes = int(re.search(r"VmHWM:\\s*(\\d+)", Path("/proc/self/status").read_text())[1]) / 1024
    peaks[profile.current] = max(peaks.get(profile.current, 0), megabytes)
    Path("/proc/self/clear_refs").write_text("5")
    return switch(profile, name)
Profile.switch = measuring
code = main([*sys.argv[1:], "--profile", "--quiet", "--json"])
from mpi4py import MPI
if every := MPI.COMM_WORLD.gather(peaks):
    print(json.dumps({"ranks": every}))
sys.exit(code)
"""
MEMORY_RANKS = 4


def cost_in_time(folder: Path, repeats: str = "5") -> None:
    rail, result, checkpoint = data_folder() / "models/rail_79841.mat", folder / "result.h5", folder / "checkpoint.h5"
    lines = []
    for options in ("--method cfqadi", "--method cfqadi --feedback-only"):
        plain, saving = [], []
        for _ in range(int(repeats)):
            # In turns, so that a drift of the machine's speed falls on both.
            for runs, extra in ((plain, []), (saving, ["--checkpoint", checkpoint, "--checkpoint-every", 0])):
                result.unlink(missing_ok=True)
                checkpoint.unlink(missing_ok=True)
                os.sync()
                runs.append(parric("solve", rail, "-o", result, "--profile", *options.split(), *extra))
        without, including = (statistics.median(run.seconds for run in runs) for runs in (plain, saving))
        inside = statistics.median(run.output["profile"]["checkpoints"] for run in saving)
        seconds = [f"{value:.2f}" for value in (without, including, inside)]
        size = f"{checkpoint.stat().st_size / 1e6:.0f}"
        lines.append([options, saving[-1].output["steps"], *seconds, f"{including / without - 1:.1%}", size])
    print_table(["options", "steps", "seconds without", "with", "in checkpoints", "cost", "file MB"], lines)


def balance_of_memory(folder: Path) -> None:
    rail, grid = folder / "rail_79841.h5", folder / "convection_160000.h5"
    parric("convert", data_folder() / "models/rail_79841.mat", "-o", rail)
    parric("generate", "convection-diffusion-2d", "--grid", 400, "-o", grid)
    launcher = ["env", "OMPI_MCA_rmaps_base_oversubscribe=1", "OMPI_MCA_mpi_yield_when_idle=1", "mpiexec", "-n"]
    lines = []
    for problem in (rail, grid):
        files = [
            "-o",
            folder / "result.h5",
            "--checkpoint",
            problem.with_suffix(".checkpoint"),
            "--checkpoint-every",
            0,
        ]
        run = timed([*launcher, MEMORY_RANKS, sys.executable, "-c", PEAKS_BY_PHASE, "solve", problem, *files])
        every = run.output["ranks"]
        outside = set(every[0]) - {"factorizations"}
        for label, names in (
            *((name, {name}) for name in ("read", "set-up", "checkpoints", "write")),
            ("all", outside),
        ):
            first, *others = (max(peaks.get(name, 0) for name in names) for peaks in every)
            excess = f"{first / statistics.mean(others) - 1:+.0%}"
            lines.append([problem.stem, label, f"{first:.0f}", ", ".join(f"{peak:.0f}" for peak in others), excess])
    print_table(["problem", "phase", "peak MB of rank 0", "of the others", "rank 0 over their mean"], lines)


if __name__ == "__main__":
    benchmarks = {"time": cost_in_time, "memory": balance_of_memory}
    if sys.argv[1:] and sys.argv[1] not in benchmarks:
        sys.exit(__doc__)
    print(hardware())
    for name in sys.argv[1:2] or benchmarks:
        with tempfile.TemporaryDirectory() as scratch:
            benchmarks[name](Path(scratch), *sys.argv[2:])
