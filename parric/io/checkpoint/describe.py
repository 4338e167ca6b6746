"""What a checkpoint holds, for `parric info`."""

from pathlib import Path
from typing import Any

from parric.errors import InputError
from parric.io.atomic import PathLike
from parric.io.checkpoint.plan import width_of
from parric.io.checkpoint.reader import read_head, read_saved
from parric.linalg.blocks.rows import Rows


def describe(path: PathLike) -> dict[str, Any]:
    """Not collective. Checks every value, one column at a time, also while a job writes the file."""
    from mpi4py import MPI

    path = Path(path)
    while True:
        head = read_head(path)
        try:
            saved = read_saved(path, head, Rows.split(head.attributes["n"], MPI.COMM_SELF), keep_blocks=False)
            break
        except InputError:
            if read_head(path).commit == head.commit:
                raise
    history, n = saved.snapshot().history, head.attributes["n"]
    return head.attributes | {
        "steps": len(history),
        "residual": history.residual[-1] if len(history) else None,
        "seconds": sum(history.seconds),
        "blocks": {name: f"{n} by {width_of(entry)}" for name, entry in saved.index["blocks"].items()},
        "versions": saved.index["versions"],
    }
