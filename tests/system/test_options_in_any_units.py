"""What a user gives beside A, B and C, and gets beside K, is in the user's units."""

import logging

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from fe_models import in_units, rod
from riccati_reference import dense, distance, feedback, general_form, matrix_of, stabilizing_solution

import parric

pytestmark = pytest.mark.mpi
N, RATE = 40, 1e5
LEFT, RIGHT = 10 ** np.random.default_rng(0).uniform(-2, 2, (2, N))
PLAIN = rod(N, heater=0.3, sensor=0.6, lumped=False)
UNSTABLE = PLAIN | {"A": PLAIN["A"] + 15 * PLAIN["E"]}


def exact(matrices, **options):
    form = general_form(**matrices, **options)
    X = stabilizing_solution(form)
    return X, feedback(form, X)


def plain_X(solution):
    return matrix_of(solution) * np.outer(LEFT, LEFT) / RATE


@pytest.mark.parametrize("method", ["cfqadi", "eba", "sign"])
def test_whole_weights(method):
    given = in_units(PLAIN, LEFT, RIGHT, RATE)
    B, C = given.pop("B"), given.pop("C")
    solution = parric.solve(**given, Q=sp.csr_matrix(C.T @ C), G=B @ B.T, method=method)
    assert distance(plain_X(solution), exact(PLAIN)[0]) < 1e-7


def test_a_feedback_to_start_from(caplog):
    K = exact(UNSTABLE)[1]
    solution = parric.solve(**in_units(UNSTABLE, LEFT, RIGHT, RATE), K0=2 * K * RIGHT, method="cfqadi").gathered()
    assert distance(solution.K / RIGHT, K) < 1e-7 and "not stabilizing" not in caplog.text


@pytest.mark.parametrize(("method", "shifts"), [("cfqadi", [-1e6, -3e7, -1e9]), ("eba", [-1e7]), ("qadi", [-3e7])])
def test_given_shifts(method, shifts):
    solution = parric.solve(**in_units(PLAIN, LEFT, RIGHT, RATE), method=method, shifts=shifts).gathered()
    assert solution.history.shift[: len(shifts)] == shifts
    assert distance(solution.K / RIGHT, exact(PLAIN)[1]) < 1e-6


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_an_unseen_mode_is_named_and_moved(caplog, solver):
    matrices = {name: sp.block_diag([PLAIN[name], [[value]]], "csr") for name, value in (("A", 2.0), ("E", 1.0))}
    matrices |= {"B": np.vstack([PLAIN["B"], [1]]), "C": np.hstack([PLAIN["C"], [[0]]])}
    left, right = np.append(LEFT, 1e5), np.append(RIGHT, 1e-3)
    with caplog.at_level(logging.INFO, "parric"):
        solution = parric.solve(**in_units(matrices, left, right, RATE), method="cfqadi", linear_solver=solver)
    assert "eigenvalues 200000" in caplog.text
    assert distance(solution.gathered().K / right, exact(matrices)[1]) < 1e-6


def test_the_error_bound():
    given = in_units(PLAIN, LEFT**0.5, RIGHT**0.5, RATE)
    solution = parric.solve(**given, method="cfqadi", error_bound=True, tol=1e-9)
    X = RATE * exact(PLAIN)[0] / np.sqrt(np.outer(LEFT, LEFT))
    assert np.linalg.norm(matrix_of(solution) - X, 2) <= solution.error_bound < 1e-3 * np.linalg.norm(X, 2)


@pytest.mark.parametrize("method", ["cfqadi", "qadi"])
def test_stored_factors(method):
    given = in_units(PLAIN, LEFT, RIGHT, RATE)
    factors = [parric.solve(**given, equation="lyapunov", dual=dual, method=method, tol=1e-11) for dual in (0, 1)]
    model, expected = parric.reduce(**given, order=3, factors=factors), parric.reduce(**PLAIN, order=3)
    assert model.singular_values[:3] == pytest.approx(expected.singular_values[:3], rel=1e-6)
    assert scipy.linalg.eigvals(model.A).real.max() == pytest.approx(RATE * np.linalg.eigvals(expected.A).real.max())


@pytest.mark.parametrize("method", ["dense", "sparse"])
def test_delays(method):
    small = {name: dense(M)[:6, :6] for name, M in PLAIN.items() if name in "AE"} | {
        "B": np.eye(6, 1),
        "C": np.ones((1, 6)),
    }
    delayed, left, right = -400 * small["E"], LEFT[:6], RIGHT[:6]
    expected = parric.hinf_norm(**small, delayed=[delayed], tau=[0.004])
    given = in_units(small, left, right, RATE) | {"delayed": [left[:, None] * delayed * right], "tau": [0.004 / RATE]}
    result = parric.hinf_norm(**given, method=method)
    assert result.certified and result.norm == pytest.approx(expected.norm, rel=1e-8)
    assert result.frequency == pytest.approx(RATE * expected.frequency, rel=1e-5) and expected.frequency > 0
    assert result.roots[0] == pytest.approx(RATE * expected.roots[0], rel=1e-8)
