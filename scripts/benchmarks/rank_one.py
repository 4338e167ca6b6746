"""rank_one_eigh, with all vectors, beside numpy.linalg.eigh on the assembled matrix."""

import argparse
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from harness import ROOT, hardware, print_table
from threadpoolctl import threadpool_limits

sys.path.insert(0, str(ROOT))
from parric.modified import rank_one_eigh


def best_time(repeats: int, function: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    seconds = []
    for _ in range(repeats):
        result, started = None, time.perf_counter()
        result = function(*arguments)
        seconds.append(time.perf_counter() - started)
    return min(seconds), result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[1000, 2000, 4000, 8000])
    parser.add_argument("--dense-up-to", type=int, default=4000, help="the largest order for the O(n^3) work")
    parser.add_argument("--threads", type=int, default=2, help="BLAS threads, which only numpy.linalg.eigh can use")
    arguments = parser.parse_args()
    lines, times = [], []
    with threadpool_limits(arguments.threads):
        for n in arguments.sizes:
            # Nothing deflates here, which is the slowest case.
            rng = np.random.default_rng(n)
            d, u = rng.standard_normal(n), rng.standard_normal(n) / np.sqrt(n)
            seconds, (values, V) = best_time(3, rank_one_eigh, d, u, 1.0)
            residual = abs(np.subtract.outer(d, values) * V + np.outer(u, u @ V)).max() / abs(values).max()
            dense_cells = ["", "", ""]
            if n <= arguments.dense_up_to:
                dense, (reference, _) = best_time(1, np.linalg.eigh, np.diag(d) + np.outer(u, u))
                np.testing.assert_allclose(values, reference, rtol=0, atol=1e-12)
                dense_cells = [f"{dense:.2f}", f"{dense / seconds:.1f}", f"{abs(V.T @ V - np.eye(n)).max():.0e}"]
            times.append(seconds)
            lines.append([n, f"{seconds:.3f}", *dense_cells, f"{residual:.0e}"])
    print(f"{hardware()}; NumPy {np.__version__} with {arguments.threads} BLAS threads")
    print_table(["n", "`rank_one_eigh`, s", "`eigh`, s", "ratio", "orthogonality", "residual"], lines)
    if len(times) > 1:
        print(f"the time grows as n^{np.polyfit(np.log(arguments.sizes), np.log(times), 1)[0]:.2f}")


if __name__ == "__main__":
    main()
