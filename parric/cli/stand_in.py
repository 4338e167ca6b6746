"""The checkpoint beside a command's output."""

import os
from contextlib import suppress

from parric.arrays import Comm
from parric.errors import InputError
from parric.linalg.ranks import on_root


def stand_in_for(output: str) -> str:
    """Where a run that names no checkpoint saves when it is stopped. It lasts until the output takes its place."""
    return f"{output}.stopped"


def discard_stand_in(path: str, comm: Comm) -> None:
    if comm.rank == 0:
        with suppress(OSError):
            os.unlink(path)


def check_apart(checkpoint: str | None, output: str, comm: Comm) -> None:
    """Collective."""
    if checkpoint is not None and on_root(comm, lambda: os.path.realpath(checkpoint) == os.path.realpath(output)):
        raise InputError(f"{checkpoint}: the checkpoint and the output must be two files")
