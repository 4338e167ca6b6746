"""Starting PETSc and SLEPc on first use."""

from collections.abc import Sequence
from functools import cache
from typing import Any

_arguments: list[str] = []


def set_arguments(arguments: Sequence[str]) -> None:
    """Command-line options for PETSc and SLEPc; they take effect when PETSc starts."""
    _arguments[:] = arguments


@cache
def petsc() -> Any:
    """The `petsc4py.PETSc` module. The first call is collective on COMM_WORLD."""
    # mpi4py goes first, so that it owns MPI's start and end.
    import mpi4py.MPI  # noqa: F401
    import petsc4py

    # PETSc's signal handler would turn SIGTERM into an abort.
    petsc4py.init(["parric", "-no_signal_handler", *_arguments])
    from petsc4py import PETSc

    return PETSc


@cache
def slepc() -> Any:
    """The `slepc4py.SLEPc` module."""
    petsc()
    from slepc4py import SLEPc

    return SLEPc
