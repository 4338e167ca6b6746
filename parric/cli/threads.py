"""How many BLAS threads a rank of the command line gets. The libraries read their variables once, as they load."""

import os
import sys
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from fractions import Fraction
from pathlib import Path
from typing import Any

VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")
# A large machine that nobody has allotted to this run is probably shared, and more threads gain little.
_MOST_UNASKED = 8


def set_threads(world: Any) -> None:
    """Collective."""
    from mpi4py import MPI

    node = world.Split_type(MPI.COMM_TYPE_SHARED)
    mine = _cpus()
    neighbours = node.allgather(mine)
    node.Free()
    settings = thread_settings(os.environ, share_of_cores(mine, neighbours, _cpus_per_core(mine), _quota()))
    os.environ.update(settings)
    # A command whose flags depend on the library has loaded it already.
    if "numpy" in sys.modules and len(settings) == len(VARIABLES):
        from threadpoolctl import threadpool_limits

        threadpool_limits(int(settings[VARIABLES[0]]))


def thread_settings(environment: Mapping[str, str], cores: int) -> dict[str, str]:
    """Values for the variables that the user has not set. A number given in one of them holds for the others."""
    given = [_count(environment.get(name, "")) for name in VARIABLES]
    allotted = _count(environment.get("SLURM_CPUS_PER_TASK", ""))
    if not allotted:
        allotted = 1 if "SLURM_JOB_ID" in environment else _MOST_UNASKED
    threads = next(filter(None, given), min(cores, allotted))
    return {name: str(threads) for name in VARIABLES if not environment.get(name)}


def share_of_cores(
    mine: Collection[int], neighbours: Sequence[Collection[int]], cpus_per_core: int = 1, quota: float | None = None
) -> int:
    """Each CPU is divided among the node's ranks that may run on it, and so is a container's quota."""
    sharers = Counter(cpu for cpus in neighbours for cpu in cpus)
    share = int(sum(Fraction(1, sharers[cpu]) for cpu in mine) / cpus_per_core)
    return max(share if quota is None else min(share, int(quota / len(neighbours))), 1)


def _count(text: str) -> int:
    # OpenMP takes a list, one number for each level of nesting.
    first = text.partition(",")[0].strip()
    return int(first) if first.isdecimal() else 0


def _cpus() -> set[int]:
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def _cpus_per_core(cpus: set[int]) -> int:
    """The hardware threads of a core share its arithmetic units."""
    with suppress(OSError, ValueError):
        text = Path(f"/sys/devices/system/cpu/cpu{min(cpus)}/topology/thread_siblings").read_text()
        siblings = int(text.replace(",", ""), 16)
        return max(sum(siblings >> cpu & 1 for cpu in cpus), 1)
    return 1


def _quota() -> float | None:
    """The CPUs' worth of time that a container may use."""
    for names in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):
            time, period = (int(word) for name in names for word in Path("/sys/fs/cgroup", name).read_text().split())
            return time / period if time > 0 else None
    return None
