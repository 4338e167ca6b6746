"""One job to a checkpoint."""

import fcntl
import hashlib
import os
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from parric.errors import InputError

# The ranks of a killed job can outlive their launcher for a moment.
_PATIENCE_SECONDS = 3.0


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Not collective. The lock ends with the process, however that ends.

    It is on a file of its own, since a checkpoint is replaced at a fresh start, and HDF5 locks what it reads.
    """
    target = Path(os.path.realpath(path))
    lock = target.with_name(f".{target.name[:40]}.{hashlib.sha256(os.fsencode(target.name)).hexdigest()[:8]}.lock")
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while True:
        with open(os.open(lock, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666), "r+b", buffering=0) as file:
            if _taken(file.fileno(), lock):
                try:
                    with suppress(OSError):
                        file.truncate(0)
                        file.write(f"process {os.getpid()} on {socket.gethostname()}".encode())
                    yield
                finally:
                    with suppress(OSError):
                        lock.unlink()
                return
            holder = file.read(200).decode(errors="replace") or "unknown"
        if time.monotonic() > deadline:
            raise InputError(f"{path}: another job is using this checkpoint ({holder}); give each job its own")
        time.sleep(0.05)


def _taken(descriptor: int, lock: Path) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:
        # Some parallel file systems are mounted without locks.
        return True
    # The last holder may have removed the file in the meantime.
    try:
        return os.path.samestat(os.fstat(descriptor), lock.stat())
    except FileNotFoundError:
        return False
