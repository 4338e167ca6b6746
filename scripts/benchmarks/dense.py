"""Wong and Balakrishnan's experiment with a dense A: parric's library call beside SLICOT's Schur solver.

Both are timed around the call alone, on one core. CFQADI gets SLICOT's residual as its tolerance.
"""

import argparse
import json
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from harness import hardware, peer_python, print_table, timed

# The model, the order, the rank of B and C, and the speed-up that each method aims at.
CASES = [
    ("ladder", 800, 1, {"cfqadi": 64, "qadi": 8}),
    ("random", 800, 8, {"cfqadi": 36, "qadi": 8}),
    ("random", 200, 200, {"auto": 1}),
    ("random", 800, 800, {"auto": 1}),
    ("heat", 800, 8, {"cfqadi": None, "qadi": None}),
]


def model(name: str, n: int, rank: int) -> dict[str, Any]:
    """A, B, C and the sign of XBB'X. As in the paper, one shift solves `ladder` and `random` in under 20 steps."""
    random = np.random.default_rng(0).standard_normal
    B, C = random((n, rank)) / np.sqrt(n), random((rank, n)) / np.sqrt(n)
    if name == "random":
        return {"A": random((n, n)) / np.sqrt(n) - 2 * np.eye(n), "B": B, "C": C, "sign": -1}
    rotation = np.linalg.qr(random((n, n)))[0]
    if name == "heat":
        A = (n + 1) ** 2 * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n))
        return {"A": rotation @ A @ rotation.T, "B": B, "C": C, "sign": -1}
    # The passivity equation of a lossy line with L = C = 1, R = 3 and G = 2, behind a resistance of 1.
    A = np.eye(n, k=-1) - np.eye(n, k=1) - np.diag(np.resize([2.0, 3.0], n))
    port = rotation[:, :1] / np.sqrt(2)
    return {"A": rotation @ A @ rotation.T - port @ port.T, "B": port, "C": port.T, "sign": 1}


def measure(solver: str, file: str, tol: float, repeats: int) -> dict[str, float]:
    with np.load(file) as stored:
        A, B, C, sign = (stored[name] for name in ("A", "B", "C", "sign"))
    G, Q = -sign * (B @ B.T), C.T @ C
    call: Callable[[], Any]
    if solver == "slycot":
        import slycot

        def call() -> Any:
            return slycot.sb02md(len(A), A.copy("F"), G.copy("F"), Q.copy("F"), "C")[0]
    else:
        import parric

        def call() -> Any:
            return parric.solve(A, B, C, equation="bounded-real" if sign > 0 else "lqr", method=solver, tol=tol)

    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - started)
    X = result if solver == "slycot" else result.Z @ result.Z.T
    residual = np.linalg.norm(A.T @ X + X @ A + Q - X @ G @ X, 2) / np.linalg.norm(Q, 2)
    return {"seconds": min(times), "residual": float(residual)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3, help="calls of each solver, of which the fastest counts")
    parser.add_argument("--measure", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        solver, file, tol = arguments.measure
        print(json.dumps(measure(solver, file, float(tol), arguments.repeats)))
        return

    def run(python: Any, solver: str, file: Path, tol: float) -> dict[str, float]:
        return timed([python, __file__, "--repeats", arguments.repeats, "--measure", solver, file, tol]).output

    lines = []
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "model.npz"
        for name, n, rank, targets in CASES:
            matrices = model(name, n, rank)
            np.savez(file, **matrices)
            peer = run(peer_python(), "slycot", file, 0.0)
            for method, target in targets.items():
                ours = run(sys.executable, method, file, peer["residual"])
                figures = [text for one in (peer, ours) for text in (f"{one['seconds']:.3f}", f"{one['residual']:.0e}")]
                case = [name, "+" if matrices["sign"] > 0 else "-", n, rank, method]
                lines.append([*case, *figures, f"{peer['seconds'] / ours['seconds']:.1f}", target or ""])
    print(hardware(), end="\n\n")
    header = ["model", "sign", "n", "rank", "method", "slycot, s", "residual", "parric, s", "residual"]
    print_table([*header, "speed-up", "target"], lines)


if __name__ == "__main__":
    main()
