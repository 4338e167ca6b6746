"""The dense methods as users call them."""

import h5py
import numpy as np
import pytest
from dense_cases import relative_error
from launch import parric, summary


def test_a_marginal_solution_exits_0_with_a_warning(data, tmp_path):
    problem = data / "carex/carex_2_5.npz"
    done = parric("solve", problem, "-o", tmp_path / "result.h5", "--method", "sign", "--json", ranks=2)
    assert done.returncode == 0, done.stderr
    assert summary(done)["stability"] == "marginal"
    assert done.stderr.count("only marginally stabilizing") == 1
    with h5py.File(tmp_path / "result.h5") as result:
        assert relative_error(result["X"][:], np.load(problem)["X"]) < 1e-7


@pytest.mark.parametrize("method", ["auto", "sign"])
def test_no_stabilizing_solution_exits_3_with_the_reason(tmp_path, method):
    np.savez(tmp_path / "problem.npz", A=np.diag([1.0, -1.0]), B=[[0.0], [1.0]], C=[[1.0, 1.0]])
    done = parric("solve", tmp_path / "problem.npz", "-o", tmp_path / "result.h5", "--method", method)
    assert done.returncode == 3
    assert "not stabilizable: no input reaches its eigenvalue 1" in done.stderr
    with h5py.File(tmp_path / "result.h5") as result:
        assert not result.attrs["converged"]
