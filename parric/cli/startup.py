"""Starting MPI for a command, and ending the job when only some ranks fail."""

import os
import sys
import time
from collections.abc import Sequence
from typing import Any

_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK", "SLURM_PROCID")
_GRACE_SECONDS = 5.0


def launcher_rank() -> int:
    """This process's rank, as far as the environment tells before MPI starts."""
    return next((int(os.environ[name]) for name in _RANK_VARIABLES if os.environ.get(name, "").isdigit()), 0)


class Job:
    def __init__(self, world: Any) -> None:
        # A communicator of its own, so that its barrier matches no collective call that other ranks wait in.
        self._comm = world.Dup()
        self.rank: int = world.rank

    def require_all_failed(self, message: str, exit_code: int) -> None:
        """Return if every rank calls this. Otherwise print the message and end them all."""
        request = self._comm.Ibarrier()
        # The lowest failing rank gives up first, so that one message appears.
        deadline = time.monotonic() + _GRACE_SECONDS + 3 * self.rank / self._comm.size
        while not request.Test():
            if time.monotonic() > deadline:
                print(f"parric: error on rank {self.rank}: {message}", file=sys.stderr, flush=True)
                self._comm.Abort(exit_code)
            time.sleep(0.002)

    def wait_for_all(self) -> None:
        self._comm.allgather(None)


def start_mpi(petsc_arguments: Sequence[str]) -> Job:
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    from mpi4py import MPI

    from parric.linalg.runtime import set_arguments

    set_arguments(petsc_arguments)
    return Job(MPI.COMM_WORLD)
