import sys

import pytest
from launch import finish, start

from parric.cli.launcher import quick_start_settings
from parric.cli.threads import VARIABLES, share_of_cores, thread_settings


@pytest.mark.parametrize(
    ("neighbours", "options", "expected"),
    [
        ([range(16)], {}, 16),
        ([range(16)] * 3, {}, 5),
        ([range(2)] * 3, {}, 1),
        ([range(4), range(4, 8)], {}, 4),
        ([range(8), range(8), range(8, 16)], {}, 4),
        ([range(16)] * 2, {"cpus_per_core": 2}, 4),
        ([range(64)] * 2, {"quota": 4.5}, 2),
        ([range(64)], {"quota": 0.5}, 1),
    ],
)
def test_ranks_share_the_cores(neighbours, options, expected):
    assert share_of_cores(neighbours[0], neighbours, **options) == expected


@pytest.mark.parametrize(
    ("environment", "cores", "expected"),
    [
        ({}, 4, 4),
        ({}, 128, 8),
        ({"SLURM_JOB_ID": "1"}, 128, 1),
        ({"SLURM_JOB_ID": "1", "SLURM_CPUS_PER_TASK": "16"}, 128, 16),
        ({"SLURM_JOB_ID": "1", "SLURM_CPUS_PER_TASK": "16"}, 1, 1),
        ({"OMP_NUM_THREADS": ""}, 2, 2),
    ],
)
def test_threads_follow_the_allocation(environment, cores, expected):
    assert thread_settings(environment, cores) == dict.fromkeys(VARIABLES, str(expected))


@pytest.mark.parametrize("name", VARIABLES)
def test_the_users_variable_wins(name):
    assert thread_settings({name: "3", "SLURM_CPUS_PER_TASK": "2"}, 1) == {v: "3" for v in VARIABLES if v != name}


def test_open_mpi_keeps_its_network_and_the_users_choices():
    assert quick_start_settings({"OMPI_COMM_WORLD_SIZE": "4", "OMPI_COMM_WORLD_LOCAL_SIZE": "2"}) == {}
    assert quick_start_settings({"SLURM_STEP_NUM_TASKS": "4"}) == {}
    chosen = {"OMPI_MCA_pml": "ucx", "OMPI_MCA_btl": "self", "OMPI_MCA_ess_singleton_isolated": "0"}
    assert quick_start_settings(chosen) == {}


@pytest.mark.parametrize("early", ["", "import numpy"])
def test_the_limit_reaches_blas(early):
    program = f"""
import sys
from parric.cli import main
main._parser()
assert "numpy" not in sys.modules and "mpi4py.MPI" not in sys.modules, "the parser alone loads too much"
{early}
main.start_mpi([])
import scipy.linalg, threadpoolctl
print(max(pool["num_threads"] for pool in threadpoolctl.threadpool_info()))
"""
    environment = dict.fromkeys(VARIABLES, "") | {"SLURM_CPUS_PER_TASK": "1"}
    done = finish(start([sys.executable, "-c", program], env=environment))
    assert done.stdout.strip() == "1", done.stderr
