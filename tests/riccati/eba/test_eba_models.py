import launch
import pytest
from eba_cases import factor_residual

import parric
from parric.io.load import load

# The paper's steps and ranks. Its random B and C are not ours.
TABLE = {6400: (14, 93), 8100: (17, 61), 12100: (17, 101)}


def table_input(n):
    return launch.ROOT / "inputs" / f"table-4.1-{n}.toml"


def residual_of(problem, solution):
    return factor_residual(problem.A, problem.B, problem.Ct.T, problem.E, solution.Z)


@pytest.mark.slow
@pytest.mark.parametrize("n", TABLE)
def test_table_4_1_on_two_ranks(n, tmp_path):
    done = launch.parric("solve", table_input(n), "-o", tmp_path / "X.h5", "--json", ranks=2)
    assert done.returncode == 0, done.stderr
    summary = launch.summary(done)
    assert summary["method"] == "eba"
    assert summary["residual"] < 1e-7
    assert (summary["steps"], summary["rank"]) == pytest.approx(TABLE[n], abs=1)


def test_estimated_poles_take_fewer_steps_than_the_pole_at_zero(comm):
    problem = load(table_input(8100), comm)
    single, adaptive = (parric.solve(problem, shifts=shifts) for shifts in ("single", "adaptive"))
    assert len(set(single.history.shift)) == 1
    assert adaptive.steps <= single.steps < TABLE[8100][0]
    assert max(residual_of(problem, single), residual_of(problem, adaptive)) < 1e-7


@pytest.mark.parametrize("name", ["rail_371.mat", "rail_5177.mat", "filter2D"])
def test_public_models(name, data, comm):
    problem = load(data / "models" / name, comm)
    solution = parric.solve(problem, method="eba")
    assert residual_of(problem, solution) < 1e-8
    assert solution.steps < 25


def test_a_lyapunov_equation_whose_projections_are_unstable(data, comm):
    problem = load(data / "models" / "build.mat", comm)
    solution = parric.solve(problem, method="eba", equation="lyapunov")
    assert factor_residual(problem.A, problem.B[:, :0], problem.Ct.T, None, solution.Z) < 1e-8
