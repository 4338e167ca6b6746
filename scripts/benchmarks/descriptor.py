"""Public models with a singular E: the whole parric process on 2 ranks against M-M.E.S.S.'s solve under Octave.

python scripts/benchmarks/descriptor.py MESS_FOLDER
"""

import argparse
import tempfile
from pathlib import Path
from statistics import median

import h5py
import numpy as np
import scipy.io
from harness import data_folder, hardware, parric, print_table, timed

# The shift S in A - S E, and the stabilizing start that M-M.E.S.S. needs.
MODELS = {"bips98_606": (0.0, ""), "bips07_3078": (0.05, ""), "nse_re500": (0.0, "feedback_primal")}
PEER = Path(__file__).with_name("mess_peer.m")


def line(name: str, mess: Path, folder: Path) -> list[object]:
    (shift, start), source = MODELS[name], data_folder() / "descriptor" / f"{name}.mat"
    file, problem, result = scipy.io.loadmat(source), folder / "problem.mat", folder / "result.h5"
    scipy.io.savemat(problem, {"A": file["A"] - shift * file["E"]} | {each: file[each] for each in "EBC"})
    runs = [parric("solve", problem, "-o", result) for _ in range(3)]
    peer = timed(["octave-cli", PEER, mess, source, "history=6", f"shift={shift}", f"k0={start}"]).output
    with h5py.File(result) as stored:
        difference = abs(np.linalg.norm(stored["K"], 2) / peer["norm_K"] - 1)
    ours, steps = median(run.seconds for run in runs), f"{peer['steps']} / {runs[0].output['steps']}"
    return [name, f"{peer['seconds']:.1f}", f"{ours:.1f}", f"{peer['seconds'] / ours:.1f}", steps, f"{difference:.0e}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mess", type=Path, help="a checkout of M-M.E.S.S.")
    mess = parser.parse_args().mess
    print(hardware())
    with tempfile.TemporaryDirectory() as folder:
        lines = [line(name, mess, Path(folder)) for name in MODELS]
    print_table(["model", "M-M.E.S.S., s", "parric, s", "times faster", "steps", "norms of K differ by"], lines)
