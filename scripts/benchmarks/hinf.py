"""H-infinity norms: small systems after import, iss beside slycot, and the large delay models on two ranks.

python scripts/benchmarks/hinf.py [CASE...]
"""

import sys
import tempfile
from pathlib import Path

from harness import ROOT, data_folder, hardware, parric, peer_python, print_table, timed

AFTER_IMPORT = """
import json, sys, time
from parric.api.hinf import hinf_norm
from parric.io.load import load
problem = load(sys.argv[1])
started = time.perf_counter()
result = hinf_norm(problem)
print(json.dumps(result.summary() | {"seconds": time.perf_counter() - started, "n": problem.n}))
"""
SLYCOT = """
import json, sys, time
import numpy as np, scipy.io, scipy.sparse, slycot
file = scipy.io.loadmat(sys.argv[1])
A, B, C = (scipy.sparse.csr_matrix(file[name]).toarray() for name in "ABC")
(n, m), p = B.shape, len(C)
started = time.perf_counter()
norm, frequency = slycot.ab13dd("C", "I", "S", "Z", n, m, p, A, np.eye(n), B, C, np.zeros((p, m)), 1e-8)
print(json.dumps({"norm": norm, "frequency": frequency, "seconds": time.perf_counter() - started, "n": n}))
"""
MODELS = {
    "heat-22500": ("delay-heat", "grid = 150", 22_500),
    "heat-100489": ("delay-heat", "grid = 317", 100_489),
    "chain-10000": ("delay-chain", "states = 10000", 10_000),
}
CASES = ("paper", "iss", "iss-slycot", *MODELS)


def measure(case: str) -> list[object]:
    if case in MODELS:
        name, size, n = MODELS[case]
        with tempfile.TemporaryDirectory() as folder:
            problem = Path(folder) / "model.toml"
            problem.write_text(f'[model]\nname = "{name}"\n{size}\n')
            run = parric("hinf", problem, ranks=2)
        ranks, seconds = 2, run.seconds
    else:
        problem = ROOT / "inputs/delay-paper.toml" if case == "paper" else data_folder() / "models/iss.mat"
        program = (
            (peer_python(), "-Wignore", "-c", SLYCOT) if case == "iss-slycot" else (sys.executable, "-c", AFTER_IMPORT)
        )
        run = sorted((timed([*program, problem]) for _ in range(3)), key=lambda run: run.output["seconds"])[1]
        n, ranks, seconds = run.output["n"], 1, run.output["seconds"]
    certified = {True: "yes", False: "no", None: ""}[run.output.get("certified")]
    norm, shifts = f"{run.output['norm']:.11g}", run.output.get("shifts", "")
    return [case, f"{n:,}", ranks, norm, certified, shifts, f"{seconds:.2f}", f"{run.peak_megabytes:.0f}"]


if __name__ == "__main__":
    cases = sys.argv[1:] or CASES
    if not set(cases) <= set(CASES):
        sys.exit(f"the cases are {', '.join(CASES)}")
    print(hardware())
    header = ["case", "n", "ranks", "norm", "certified", "shifts", "seconds", "peak MB of a rank"]
    print_table(header, [measure(case) for case in cases])
