import logging

import numpy as np
import pytest
import scipy.linalg
from dense_cases import abscissa, backward_error, orthogonal, random_system, relative_error
from hypothesis import given
from hypothesis import strategies as st

from parric.errors import InputError, NoAnswerError, NoStabilizingSolutionError, NotConvergedError
from parric.riccati.dense.factored import Factored
from parric.riccati.dense.solver import solve_dense

both_methods = pytest.mark.parametrize("method", ["qadi", "sign"])


def factored(L, sign=1.0):
    return Factored(L, np.full(L.shape[1], sign))


@both_methods
@pytest.mark.parametrize("with_E", [False, True])
@pytest.mark.parametrize("R_signs", [(1, 1, 1), (-1, -1, -1), (1, -1, 1)])
@pytest.mark.parametrize("n", [7, 60])
def test_agrees_with_scipy_for_any_signs(method, with_E, R_signs, n):
    A, B, C, E = random_system(n, 3, 2)
    E = E if with_E else None
    R, signs = np.diag(R_signs).astype(float), np.array([1.0, R_signs[1]])
    Q = (C.T * signs) @ C
    expected = scipy.linalg.solve_continuous_are(A, B, Q, R, e=E, balanced=False)
    for terms in ((B @ R @ B.T, Q), (Factored(B, R.diagonal()), Factored(C.T, signs))):
        solution = solve_dense(A, *terms, E, method=method)
        assert relative_error(solution.X, expected) < 1e-12
        assert (solution.method, solution.stability) == (method, "proved")
        assert solution.backward_error < 1e-15
        assert np.array_equal(solution.X, solution.X.T)


@given(st.integers(1, 12), st.integers(0, 10**6), st.sampled_from(["qadi", "sign"]), st.integers(-8, 8))
def test_scaling_states_and_time_changes_nothing(n, seed, method, time_exponent):
    A, B, C, E = random_system(n, 3, 2, seed, shift=0.0)
    X = solve_dense(A, B @ B.T, C.T @ C, E).X
    assert backward_error(X, A, B @ B.T, C.T @ C, E) < 1e-11
    assert abscissa(X, A, B @ B.T, E) < 0
    left, right = 10.0 ** np.random.default_rng(seed).uniform(-6, 6, (2, n, 1))
    B, C, rate = left * B, C * right.T, 10.0**time_exponent
    scaled = solve_dense(left * A * right.T, B @ B.T, C.T @ C, left * E * right.T / rate, method=method)
    assert relative_error(left * scaled.X * left.T / rate, X) < 1e-9


@both_methods
def test_lyapunov(method):
    A, _, C, E = random_system(50, 1, 2)
    reduced = np.linalg.solve(E.T, C.T)
    expected = scipy.linalg.solve_continuous_lyapunov(np.linalg.solve(E.T, A.T), -reduced @ reduced.T)
    assert relative_error(solve_dense(A, 0, C.T @ C, E, method=method).X, expected) < 1e-13


@both_methods
@pytest.mark.parametrize("padding", [0, 60])
def test_an_unstable_mode_that_the_output_misses_is_still_stabilized(method, padding):
    A = np.diag([1.0, -1.0, *(-np.arange(2.0, padding + 2))])
    B, C = np.zeros((2, padding + 2, 1))
    B[:2], C[1] = 1, 1
    X = solve_dense(A, factored(B), factored(C), method=method).X
    np.testing.assert_allclose(X[:2, :2], [[1.5 + np.sqrt(2), -0.5], [-0.5, 0.5]], rtol=1e-14)


@both_methods
def test_zero_constant_term(method):
    stable = solve_dense(-np.eye(3), np.eye(3), 0, method=method)
    assert not stable.X.any()
    assert stable.backward_error == 0
    mirrored = solve_dense(np.diag([3.0, -1.0]), np.eye(2), 0, method=method)
    np.testing.assert_allclose(mirrored.X, np.diag([6.0, 0.0]), atol=1e-15)


@both_methods
def test_ill_conditioned_mass_matrix(method):
    n = 12
    A, B, C, _ = random_system(n, 2, 2)
    E = orthogonal(n) * np.logspace(0, -7, n) @ orthogonal(n).T
    solution = solve_dense(A, B @ B.T, C.T @ C, E, method=method)
    assert backward_error(solution.X, A, B @ B.T, C.T @ C, E) < 1e-9
    assert abscissa(solution.X, A, B @ B.T, E) < 0


@pytest.mark.parametrize("size", [1e-150, 1e150])
def test_extreme_magnitudes(size):
    A, B, C, _ = random_system(5, 2, 2)
    plain, extreme = (solve_dense(A, B @ B.T / scale, C.T @ C * scale) for scale in (1, size))
    assert relative_error(extreme.X / size, plain.X) < 1e-15
    assert extreme.condition == pytest.approx(plain.condition, rel=0.9)


def test_inputs_that_cancel_stabilize_nothing():
    with pytest.raises(NoStabilizingSolutionError, match="eigenvalue 0"):
        solve_dense(np.diag([0.0, -1.0]), Factored(np.ones((2, 2)), np.array([1.0, -1.0])), np.diag([0.0, 1.0]))


def test_small_residuals_that_lead_to_no_solution_are_no_answer():
    # The Hamiltonian is nilpotent, and the residual tends to zero as X[0, 0] grows without bound.
    G = Factored(np.array([[2.0, 2.0], [2.0, 0.0]]), np.array([1.0, -1.0]))
    with pytest.raises(NoAnswerError):
        solve_dense([[0, 0], [-2, 0]], G, [[3, 0], [0, 0]])


def test_high_gain_is_not_mistaken_for_marginal():
    A, B, C, _ = random_system(10, 2, 1)
    solution = solve_dense(A, factored(1e5 * B), factored(1e4 * C.T))
    assert solution.stability in ("proved", "checked")
    assert solution.condition < 1e10


def test_auto_falls_back_on_the_sign_iteration():
    A, B, C, _ = random_system(5, 2, 2)
    # So poor a shift leaves the Cayley transform equal to -I in double precision.
    solution = solve_dense(A + 2 * np.eye(5), B @ B.T, C.T @ C, shifts=[-1e200])
    assert solution.method == "sign"
    assert backward_error(solution.X, A + 2 * np.eye(5), B @ B.T, C.T @ C) < 1e-14


@pytest.mark.parametrize("quadratic", [0.0, 1.0])
def test_lean_solve_of_a_stiff_equation_is_quiet_and_at_rounding_level(quadratic, caplog):
    n = 120
    _, B, C, _ = random_system(n, 2, 5)
    A = orthogonal(n) * -np.logspace(0, 7, n) @ orthogonal(n).T
    G, Q = quadratic * B @ B.T, C.T @ C
    with caplog.at_level(logging.WARNING):
        solution = solve_dense(A, G, Q, lean=True)
    X = solution.X
    assert np.linalg.norm(A.T @ X + X @ A + Q - X @ G @ X) < 1e-15 * np.linalg.norm(A) * np.linalg.norm(X)
    assert solution.condition is None
    assert not caplog.records


@both_methods
def test_step_limit_gives_the_partial_result(method):
    A, B, C, _ = random_system(20, 2, 2)
    A *= np.logspace(0, 3, 20)
    with pytest.raises(NotConvergedError, match="limit of 2 steps") as raised:
        solve_dense(A, B @ B.T, C.T @ C, method=method, max_steps=2)
    partial = raised.value.result
    assert partial.steps == 2
    assert partial.backward_error == pytest.approx(backward_error(partial.X, A, B @ B.T, C.T @ C))


def test_a_tolerance_below_rounding_is_not_met():
    A, B, C, _ = random_system(20, 2, 2)
    with pytest.raises(NotConvergedError, match="rounding allows no less") as raised:
        solve_dense(A, B @ B.T, C.T @ C, tol=1e-25)
    assert backward_error(raised.value.result.X, A, B @ B.T, C.T @ C) < 1e-15


def test_arguments_stay_unchanged_and_may_be_integers():
    arguments = [np.array(M, order="F") for M in ([[0, 1], [0, 0]], [[0, 0], [0, 1]], [[1, 0], [0, 2]], np.eye(2))]
    for M in arguments:
        M.flags.writeable = False
    np.testing.assert_allclose(solve_dense(*arguments).X, [[2, 1], [1, 2]], rtol=1e-15)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": np.ones((2, 3))}, "A must be a square"),
        ({"A": [[np.nan, 0], [0, 1]]}, "not finite"),
        ({"A": 1j * np.eye(2)}, "A must be real"),
        ({"G": np.eye(3)}, "G must be 2 by 2"),
        ({"Q": [[1, 1], [0, 1]]}, "Q must be symmetric"),
        ({"E": np.ones((2, 2))}, "E is singular"),
        ({"E": np.diag([1.0, 0.0])}, "E is singular"),
        ({"method": "schur"}, "must be one of"),
        ({"tol": 0}, "must be positive"),
        ({"shifts": [1.0]}, "negative real parts"),
        ({"shifts": [-1 + 1j]}, "conjugate pairs"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(InputError, match=message):
        solve_dense(**({"A": -np.eye(2), "G": np.eye(2), "Q": np.eye(2)} | change))
