"""Loads the libraries one by one and prints what it finds as it goes, because a bad installation can crash it.

It runs as a script of its own, and imports nothing from parric.
"""

import json
import re
import sys
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

MARK = "parric-probe "
_SOLVER_PACKAGES = ("mumps", "superlu_dist", "suitesparse", "hypre")
_MPI_LIBRARY = re.compile(r"/.*/lib(?:mpi|mpich|mpi_cray|mpi_gnu_\d+)(?:-[0-9a-f]{8})?\.so[.\d]*$", re.MULTILINE)


def report(**facts: Any) -> None:
    print(MARK + json.dumps(facts), flush=True)


def _mpi4py() -> None:
    from mpi4py import MPI

    vendor, numbers = MPI.get_vendor()
    report(mpi=f"{vendor} {'.'.join(map(str, numbers))}")


def _petsc4py() -> None:
    # Loaded but not started: with two MPI libraries, starting it may end the process.
    import_module("petsc4py.lib").ImportPETSc()
    maps = Path("/proc/self/maps")
    if maps.exists():
        report(mpi_libraries=sorted(set(_MPI_LIBRARY.findall(maps.read_text(errors="replace")))))
    from petsc4py import PETSc

    report(
        petsc=".".join(map(str, PETSc.Sys.getVersion())),
        scalars="complex" if PETSc.ScalarType().dtype.kind == "c" else "real",
        precision={4: "single", 8: "double"}.get(PETSc.RealType().itemsize, "another"),
        index_bits=8 * PETSc.IntType().itemsize,
        solver_packages=[name for name in _SOLVER_PACKAGES if PETSc.Sys.hasExternalPackage(name)],
    )


def _slepc4py() -> None:
    from slepc4py import SLEPc

    report(slepc=".".join(map(str, SLEPc.Sys.getVersion())))


def _threadpoolctl() -> None:
    import scipy.linalg  # noqa: F401
    from threadpoolctl import threadpool_info

    pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    report(blas=sorted({f"{pool['internal_api']} {pool['version']}" for pool in pools}))


def libraries() -> None:
    details: dict[str, Callable[[], None] | None] = {"numpy": None, "scipy": None, "mpi4py": _mpi4py}
    details |= {"petsc4py": _petsc4py, "slepc4py": _slepc4py, "h5py": None}
    details |= {"threadpoolctl": _threadpoolctl, "matplotlib": None}
    for package, detail in details.items():
        report(loading=package)
        try:
            version = import_module(package).__version__
            if detail is not None:
                detail()
            report(versions={package: version})
        except Exception as error:
            report(missing={package: str(error) or type(error).__name__})
    report(loading=None)


def ranks() -> None:
    from mpi4py import MPI

    size = MPI.COMM_WORLD.allreduce(1)
    if MPI.COMM_WORLD.rank == 0:
        report(ranks_started=size)
        # Debian's h5py has MPI-IO only under a launcher.
        report(parallel_hdf5=bool(import_module("h5py").get_config().mpi))


if __name__ == "__main__":
    {"libraries": libraries, "ranks": ranks}[sys.argv[1]]()
