import gc
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from mpi4py import MPI

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=30, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture
def comm():
    return MPI.COMM_WORLD


@pytest.fixture
def shared_tmp(tmp_path, comm):
    """One scratch folder for all ranks."""
    return comm.bcast(tmp_path)


@pytest.fixture(scope="session")
def data():
    """The folder of public benchmark data."""
    folder = os.environ.get("PARRIC_TEST_DATA")
    if not folder:
        pytest.skip("PARRIC_TEST_DATA does not name the folder of public benchmark data")
    return Path(folder).resolve()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if report.failed and MPI.COMM_WORLD.size > 1:
        # The other ranks may wait in a collective call that this one will never reach.
        os.write(2, f"\nFAILED on rank {MPI.COMM_WORLD.rank}: {item.nodeid}\n{report.longreprtext}\n".encode())
        MPI.COMM_WORLD.Abort(1)
    return report


@pytest.fixture(autouse=True)
def ranks_in_step():
    yield
    if MPI.COMM_WORLD.size > 1:
        gc.collect(1)
        MPI.COMM_WORLD.barrier()
