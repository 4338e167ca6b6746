import numpy as np
import pytest
import scipy.sparse as sp
from random_problems import rotation
from riccati_reference import diffusion

import parric
from parric.linalg.blocks.rows import Rows
from parric.linalg.solvers.pencil import Pencil
from parric.problem.build import as_problem
from parric.system.characteristic import ClosedLoop
from parric.system.stability import verdict
from parric.system.stability.probes import Probes
from parric.system.stability.verdict import stability_of

pytestmark = pytest.mark.mpi


def oscillators(count, damping=0.05):
    return sp.block_diag([rotation(complex(-damping * w, w)) for w in np.geomspace(1, 100, count)])


def tested(A, test=stability_of):
    problem = as_problem(A)
    with Pencil(problem.rows, problem.A, None) as pencil:
        return test(ClosedLoop(pencil.T))


tested.__test__ = False


def by_probes(loop):
    return Probes(loop).run(1500)


@pytest.mark.parametrize(
    ("background", "value"),
    [("diffusion", value) for value in (None, 1e-3, 1.0, 3e4, 1e8, 0.1 + 100j, 50 + 1e5j)]
    + [("oscillators", value) for value in (None, 0.01, 0.2 + 10j, 1e-4 + 10j)],
)
def test_the_probes_find_a_hidden_eigenvalue(background, value):
    stable = diffusion(1000, 2.0) if background == "diffusion" else oscillators(400)
    found = tested(sp.block_diag([stable] + ([] if value is None else [rotation(complex(value))])), by_probes)
    assert found.verdict == ("checked" if value is None else "unstable")
    assert found.values == pytest.approx([] if value is None else [value], rel=1e-10)


@pytest.mark.parametrize("shifts", [[-2.0, -7.0], [-1 + 3j], [-1 + 3j, -5.0], [-0.1 + 9j, -2 + 1j]])
def test_shifts_at_once_do_to_the_probes_what_they_do_in_turn(comm, shifts):
    A, (U, V) = oscillators(10).toarray(), np.random.default_rng(0).standard_normal((2, 20, 4)) / 4
    rows = Rows.split(20, comm)
    with Pencil(rows, sp.csr_matrix(A)[rows.owned], None, group_size=1) as pencil:
        shifts = [complex(shift) for shift in shifts[: pencil.simultaneous_shifts]]
        probes = Probes(ClosedLoop(pencil, U[rows.owned], V[rows.owned]))
        expected, M = rows.allgather(probes._W), A - U @ V.T
        probes._step(shifts)
    for q in (each for shift in shifts for each in {shift, shift.conjugate()}):
        expected = np.linalg.solve(M + q * np.eye(20), M @ expected - q.conjugate() * expected)
    np.testing.assert_allclose(rows.allgather(probes._W), expected, atol=1e-11)


@pytest.mark.parametrize("test", [stability_of, by_probes])
@pytest.mark.parametrize(
    ("blocks", "expected"),
    [
        ([[[0.0]]], "marginal"),
        ([[[0.0]], [[0.0]], rotation(3j)], "marginal"),
        ([np.eye(2, k=1)], "marginal"),
        ([[[0.0]], rotation(5j), rotation(1e-3 + 40j)], "unstable"),
        ([[[-1e-12]], [[-1e14]]], "checked"),
        ([[[1e-12]], [[-1e14]]], "unstable"),
        ([np.eye(30, k=1) - np.eye(30)], "checked"),
    ],
)
def test_each_eigenvalue_is_judged_by_its_own_error(blocks, expected, test):
    assert tested(sp.block_diag([diffusion(50), *blocks]), test).verdict == expected


@pytest.mark.parametrize("n", [40, 2000])
def test_an_eigenvalue_that_only_rounding_moves_off_zero_is_marginal(n):
    weights = np.random.default_rng(0).uniform(0.1, 1, n - 1)
    differences = sp.diags([-1.0, 1.0], [0, 1], (n - 1, n))
    found = tested(-differences.T @ sp.diags(weights) @ differences)
    assert found.verdict == "marginal" and found.values[0] == 0


def test_convection_far_from_normal_is_stable():
    assert tested(diffusion(2000, 1800.0)).verdict == "checked"


def test_a_search_that_costs_too_much_says_so(monkeypatch, caplog):
    monkeypatch.setattr(verdict, "DENSE_ORDER", 0)
    monkeypatch.setattr(verdict, "MOST_WORK", 100)
    A = sp.block_diag([[[-1.0]], oscillators(400, 1e-4), [[0, 1], [-1, -1]]])
    result = parric.solve(A, np.eye(803, 1), np.eye(1, 803))
    assert result.stability == "unchecked" and "did not rule out an unstable mode near the frequency" in caplog.text
