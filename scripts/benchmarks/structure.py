"""The gallery's cantilever: balanced truncation beside pyMOR's, and every command at two sizes.

python scripts/benchmarks/structure.py [--large]
"""

import argparse
import tempfile
from pathlib import Path
from statistics import median

from harness import hardware, parric, peer_python, print_table, timed

PYMOR = """
import json, sys, time
from pymor.core.logger import set_log_levels
from pymor.models.iosys import LTIModel
from pymor.reductors.bt import BTReductor
sys.path.insert(0, sys.argv[1])
from riccati_peer import read_problem
set_log_levels({"pymor": "ERROR"})
A, E, B, C = read_problem(sys.argv[2])
reductor, started = BTReductor(LTIModel.from_matrices(A, B, C, E=E)), time.perf_counter()
reductor.reduce(20)
print(json.dumps({"seconds": time.perf_counter() - started, "error_bound": reductor.error_bounds()[19]}))
"""
# With Rayleigh damping the modes decouple, and the Gramians have a closed form in the eigenvectors.
EXACT = """
import json, sys
import numpy as np, scipy.linalg
sys.path.insert(0, sys.argv[1])
from riccati_peer import read_problem
A, E, B, C = read_problem(sys.argv[2])
n = len(B) // 2
flexibilities, shapes = scipy.linalg.eigh(E[n:, n:].toarray(), -A[n:, :n].toarray())
squares, shapes = 1 / flexibilities, shapes / np.sqrt(flexibilities)
half = (5 + 1e-5 * squares) / 2
fast = -half - np.sqrt(half**2 - squares + 0j)
poles, gaps = np.concatenate([fast, squares / fast]), fast - squares / fast
roots = np.sqrt(np.concatenate([1 / gaps, -1 / gaps]))[:, None]
factors = []
for rest in (roots * np.tile(shapes.T @ ports, (2, 1)) for ports in (B[n:], C[:, :n].T)):
    factors.append([])
    for _ in range(400):
        j = np.argmax((abs(rest) ** 2).sum(axis=1) / -poles.real)
        direction = rest[j] * np.sqrt(-2 * poles[j].real) / np.linalg.norm(rest[j])
        factors[-1].append(rest @ direction.conj() / -(poles + poles[j].conj()))
        rest = rest - np.outer(factors[-1][-1], direction)
print(json.dumps({"bound": 2 * scipy.linalg.svdvals(np.array(factors[1]) @ np.array(factors[0]).T)[20:].sum()}))
"""
COMMANDS = (
    ["reduce", "--order", 20],
    ["reduce", "--order", 10, "--structure", "second-order"],
    ["solve"],
    ["solve", "--dual"],
    ["hinf"],
)


def line(command: list[object], problem: Path, repeats: int) -> list[object]:
    runs = [parric(*command, problem, "-o", problem.with_name("result.h5")) for _ in range(repeats)]
    names = ("steps", "residual", "error_bound", "measured_error", "norm", "certified", "stability")
    found = {name: runs[0].output[name] for name in names if name in runs[0].output}
    text = ", ".join(
        f"{name} {value:.3g}" if isinstance(value, float) else f"{name} {value}" for name, value in found.items()
    )
    return [
        " ".join(map(str, command)),
        f"{median(run.seconds for run in runs):.2f}",
        f"{runs[0].peak_megabytes:.0f}",
        text,
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", action="store_true", help="199,680 states, once and without pyMOR")
    large = parser.parse_args().large
    print(hardware())
    with tempfile.TemporaryDirectory() as folder:
        problem = Path(folder) / "cantilever.h5"
        parric("generate", "cantilever", *(["--along", 130, "--across", 15] * large), "-o", problem)
        lines = [line(command, problem, 1 if large else 3) for command in COMMANDS]
        if not large:
            peer, exact = (
                timed([peer_python(), "-W", "ignore", "-c", code, Path(__file__).parent, problem])
                for code in (PYMOR, EXACT)
            )
            text = (
                f"error_bound {peer.output['error_bound']:.3g}; twice the exact tail sum is {exact.output['bound']:.3g}"
            )
            lines.append(["pyMOR, order 20", f"{peer.output['seconds']:.2f}", f"{peer.peak_megabytes:.0f}", text])
    print_table(["command", "seconds", "peak MB of a rank", "result"], lines)
