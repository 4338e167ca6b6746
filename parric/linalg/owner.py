"""Ownership of PETSc objects, whose destruction is collective and must not be left to the garbage collector."""

from contextlib import ExitStack
from typing import Any, Self, TypeVar

from parric.errors import ParricError

T = TypeVar("T")


class Owner:
    """A context manager that destroys what it was given to `own`, last first."""

    def __init__(self) -> None:
        self._owned = ExitStack()

    def own(self, item: T) -> T:
        self._owned.callback(item.destroy)  # type: ignore[attr-defined]
        return item

    def destroy(self) -> None:
        self._owned.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        from mpi4py import MPI

        # Any other error may be this rank's alone, and the others would never join in the destruction.
        if error is None or isinstance(error, ParricError) or MPI.COMM_WORLD.size == 1:
            self.destroy()
