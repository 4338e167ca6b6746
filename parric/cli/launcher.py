"""What the environment tells of the launcher, before MPI starts."""

import os
from collections.abc import Mapping
from glob import glob

from parric.errors import ParricError

_SIZE_VARIABLES = {
    "OMPI_COMM_WORLD_SIZE": "Open MPI's mpiexec",
    "PMI_SIZE": "a launcher for MPICH or one of its relatives",
    "SLURM_STEP_NUM_TASKS": "srun",
}
_FABRIC_DEVICES = ("/sys/class/infiniband/*", "/sys/class/cxi/*")


def size_variable(environment: Mapping[str, str]) -> str | None:
    """The variable in which a launcher says how many ranks it started."""
    name = next((name for name in _SIZE_VARIABLES if environment.get(name, "").isdecimal()), None)
    # The shell of `srun --pty` is no rank.
    return None if name == "SLURM_STEP_NUM_TASKS" and "SLURM_PTY_PORT" in environment else name


def check_library(vendor: str, description: str) -> None:
    """Before MPI starts: under Open MPI's launcher, an MPICH that speaks no PMIx aborts as it starts."""
    if int(os.environ.get("OMPI_COMM_WORLD_SIZE", 1)) > 1 and vendor == "MPICH" and "with-pmi" not in description:
        raise ParricError("this mpiexec is Open MPI's, but mpi4py uses MPICH. Use MPICH's mpiexec (see parric doctor)")


def check_world(size: int, vendor: str) -> None:
    """Under the launcher of another MPI, each process is a world of its own and would write the same files."""
    name = size_variable(os.environ)
    if name is None or size > 1 or int(os.environ[name]) <= 1:
        return
    remedy = "Give srun the --mpi type of that MPI, or use its mpiexec" if "SLURM" in name else "Use that MPI's mpiexec"
    raise ParricError(
        f"{_SIZE_VARIABLES[name]} started {os.environ[name]} processes, but each is alone in its MPI world: mpi4py "
        f"uses {vendor}. {remedy} (see parric doctor). For independent runs, unset {name}"
    )


def quick_start_settings(environment: Mapping[str, str]) -> dict[str, str]:
    """Open MPI's settings that skip work of no use to this run. The user's own are kept."""
    settings = {}
    alone = size_variable(environment) is None and "PMIX_RANK" not in environment
    if alone:
        # No daemon: parric spawns no processes.
        settings["OMPI_MCA_ess_singleton_isolated"] = "1"
    on_one_node = alone or environment.get("OMPI_COMM_WORLD_LOCAL_SIZE", "") == environment.get("OMPI_COMM_WORLD_SIZE")
    if on_one_node and "OMPI_MCA_mtl" not in environment and not any(map(glob, _FABRIC_DEVICES)):
        # Shared memory, which Open MPI ends up with anyway, after waiting for networks and complaining about them.
        settings |= {"OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": "^tcp,uct,openib,ofi,usnic"}
    return {name: value for name, value in settings.items() if name not in environment}
