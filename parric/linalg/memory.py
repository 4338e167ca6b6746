"""How much memory a job may use."""

import os
from pathlib import Path

from parric.arrays import Comm


def node_memory() -> int:
    """Bytes on this node, or what a control group such as a SLURM job's allows of them."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    root = Path("/sys/fs/cgroup")
    for line in _text(Path("/proc/self/cgroup")).splitlines():
        _, controllers, group = line.split(":", 2)
        top, name = (root / "memory", "memory.limit_in_bytes") if controllers else (root, "memory.max")
        if controllers in ("", "memory"):
            folder = Path(group.lstrip("/"))
            texts = [_text(top / level / name).strip() for level in (folder, *folder.parents)]
            limits += [int(text) for text in texts if text.isdigit()]
    return min(limits)


def memory_per_rank(comm: Comm) -> float:
    """Collective. The smallest share of a node's memory that a rank has."""
    from mpi4py import MPI

    shares = comm.allgather((MPI.Get_processor_name(), node_memory()))
    names = [name for name, _ in shares]
    return min(memory / names.count(name) for name, memory in set(shares))


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
