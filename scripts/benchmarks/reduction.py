"""Balanced truncation of the steel profile beside pyMOR's, and the positive-real reduction of the RLC line.

python scripts/benchmarks/reduction.py [--model rail_79841] [--order 50] [CASE...]
"""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse.linalg
from harness import ROOT, Run, data_folder, hardware, parric, peer_python, print_table, timed

PYMOR = """
import json, sys
import scipy.io
from pymor.core.defaults import set_defaults
from pymor.core.logger import set_log_levels
from pymor.models.iosys import LTIModel
from pymor.reductors.bt import BTReductor
from pymor.solvers.matrix_equations.adi import ADILyapunovSolver
source, order, output, *tol = sys.argv[1:]
set_log_levels({"pymor": "ERROR"})
if tol:
    set_defaults({f"{ADILyapunovSolver.__module__}.ADILyapunovSolver.adi_tol": float(tol[0])})
file = scipy.io.loadmat(source)
B, C = (scipy.sparse.csr_matrix(file[name]).toarray().astype(float) for name in "BC")
reductor = BTReductor(LTIModel.from_matrices(file["A"], B, C, E=file["E"]))
A, B, C, _, E = reductor.reduce(int(order)).to_matrices()
scipy.io.savemat(output, {"A": A, "B": B, "C": C, "E": E})
print(json.dumps({"error_bound": reductor.error_bounds()[int(order) - 1]}))
"""
CASES = ("parric-2", "parric-1", "pymor", "pymor-1e-8", "rlc-line")
# The errors of the steel profile's models are largest at low frequencies.
FREQUENCIES = (0.0, 1e-4, 1e-3, 1e-2, 10.0)


def responses(path: Path) -> Any:
    """By SciPy alone, so that one yardstick serves all."""
    file = scipy.io.loadmat(path)
    E = file.get("E", scipy.sparse.identity(file["A"].shape[0]))
    A, E, B, C = (scipy.sparse.csc_matrix(M, dtype=float) for M in (file["A"], E, file["B"], file["C"]))
    solvers = (scipy.sparse.linalg.splu(1j * frequency * E - A) for frequency in FREQUENCIES)
    return np.array([C @ solver.solve(B.toarray() + 0j) for solver in solvers])


def measure(case: str, source: Path, order: int, output: Path) -> Run:
    name, _, variant = case.partition("-")
    if name == "rlc":
        return parric("reduce", ROOT / "inputs" / "rlc-line.toml", "-o", output)
    if name == "parric":
        return parric("reduce", source, "--order", order, "-o", output, ranks=int(variant))
    return timed([peer_python(), "-W", "ignore", "-c", PYMOR, source, order, output, *variant.split()])


def line(case: str, run: Run, full: Any, output: Path) -> list[object]:
    if case == "rlc-line":
        error = run.output["measured_error"]
    else:
        error = np.linalg.svd(full - responses(output), compute_uv=False).max()
    figures = f"{error:.3e}", f"{run.output['error_bound']:.3e}", f"{run.seconds:.1f}", f"{run.peak_megabytes:.0f}"
    return [case, len(scipy.io.loadmat(output)["A"]), *figures]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="rail_79841")
    parser.add_argument("--order", type=int, default=50)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    arguments = parser.parse_args()
    if not set(arguments.cases) <= set(CASES):
        parser.error(f"the cases are {', '.join(CASES)}")
    source = data_folder() / "models" / f"{arguments.model}.mat"
    print(hardware())
    with tempfile.TemporaryDirectory() as folder:
        outputs = {case: Path(folder) / f"{case}.mat" for case in arguments.cases or CASES}
        runs = {case: measure(case, source, arguments.order, output) for case, output in outputs.items()}
        # Only now, because a child process inherits this one's peak memory.
        full = responses(source)
        lines = [line(case, runs[case], full, output) for case, output in outputs.items()]
    print_table(["case", "order", "error", "bound", "seconds", "peak MB of a rank"], lines)
