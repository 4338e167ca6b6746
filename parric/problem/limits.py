"""Refusing sizes that cannot fit, before anything is allocated."""

import os
import resource
from contextlib import suppress
from functools import cache
from pathlib import Path

from parric.errors import InputError

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def memory_limit() -> int:
    """The bytes that this process can hope for: the least of the machine's, the container's and its own limit."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), resource.getrlimit(resource.RLIMIT_AS)[0]]
    for file in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(file).read_text()))
    return min(limit for limit in limits if limit > 0)


def check_memory(size: int, what: str) -> None:
    if size > memory_limit():
        raise InputError(f"{what} needs {size / 1e9:.3g} GB, but there are {memory_limit() / 1e9:.3g} GB of memory")
