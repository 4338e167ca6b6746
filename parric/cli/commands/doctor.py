import argparse
import sys
from typing import Any

HELP = "show the libraries that parric finds, and what to do about each gap"
NEEDS_MPI = False

_SHOWN = ("mpi", "mpi_libraries", "mpiexec", "petsc", "slepc", "scalars", "precision", "index_bits", "solver_packages")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    pass


def run(arguments: argparse.Namespace) -> dict[str, Any]:
    import logging
    import platform

    from parric import __version__
    from parric.cli.diagnosis.advice import faults, limits
    from parric.cli.diagnosis.survey import survey
    from parric.cli.startup import launcher_rank
    from parric.errors import ParricError

    if launcher_rank() > 0:
        return {}
    found = survey()
    summary = {"parric": __version__, "python": platform.python_version(), "executable": sys.executable}
    summary |= found["versions"] | {name: found.get(name) for name in (*_SHOWN, "blas", "parallel_hdf5")}
    broken, notes = faults(found), limits(found)
    outcome: dict[str, Any] = summary | {"ready": not broken}
    if arguments.json:
        outcome |= {"faults": broken, "notes": notes}
    else:
        for note in notes:
            logging.getLogger(__name__).warning(note)
    if broken:
        failure = ParricError("\n  ".join(broken))
        failure.summary = outcome  # type: ignore[attr-defined]
        raise failure
    return outcome
