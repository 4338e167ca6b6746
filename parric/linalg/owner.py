"""Ownership of PETSc objects, whose destruction is collective and must not be left to the garbage collector."""

from contextlib import ExitStack
from typing import Any, Self, TypeVar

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

    def __exit__(self, *exception: Any) -> None:
        self.destroy()
