"""Extended precision, the condition estimate, and the warning that follows from it."""

from fractions import Fraction

import numpy as np
import pytest
from dense_cases import orthogonal, random_system, relative_error

from parric.riccati.dense.checks import checked_equation
from parric.riccati.dense.closed_loop import ClosedLoop
from parric.riccati.dense.factored import Factored
from parric.riccati.dense.solver import solve_dense

rational = np.vectorize(Fraction, otypes=[object])


@pytest.mark.parametrize("as_factors", [False, True])
def test_accurate_residual_against_rational_arithmetic(as_factors):
    A, B, C, E = random_system(6, 2, 2)
    signs = np.array([1, -1])
    if as_factors:
        terms = Factored(B, 1.0 * signs), Factored(C.T, 1.0 * signs)
        G, Q = ((rational(L) * signs) @ rational(L).T for L in (B, C.T))
    else:
        terms = B @ B.T, C.T @ C
        G, Q = map(rational, terms)
    X = solve_dense(A, *terms, E).X
    XE = rational(X) @ rational(E)
    exact = (rational(A).T @ XE + XE.T @ rational(A) + Q - XE.T @ G @ XE).astype(float)
    assert relative_error(checked_equation(A, *terms, E).residual(X, accurate=True).matrix, exact) < 1e-4


@pytest.mark.parametrize("n", [20, 130])
def test_refinement_reaches_the_last_digit_of_a_stiff_equation(n):
    # Small integers and powers of two, so that Q and the solution are exact.
    random = np.random.default_rng(0)
    L = random.integers(-2, 3, (n, n)).astype(float)
    exact = L @ L.T + np.eye(n)
    mix = np.eye(n) + np.eye(n, k=1)
    A = mix * -np.exp2(np.linspace(0, 24, n).round()) @ np.linalg.inv(mix)
    Q = exact @ exact - A.T @ exact - exact @ A
    assert relative_error(solve_dense(A, np.eye(n), Q).X, exact) < 1e-14


@pytest.mark.parametrize("shift", [-2.0, 0.0])
@pytest.mark.parametrize("n", [4, 16])
def test_condition_estimate_is_near_the_condition_number(n, shift):
    A, B, C, _ = random_system(n, 3, 3, shift=shift)
    G, Q, I = B @ B.T, C.T @ C, np.eye(n)
    solution = solve_dense(A, G, Q)
    X = solution.X
    F = A - G @ X
    swap = np.eye(n * n)[np.arange(n * n).reshape(n, n).T.ravel()]
    sizes = [np.linalg.norm(M, 2) for M in (Q, A, G)]
    changes = [np.eye(n * n), np.kron(X, I) + np.kron(I, X) @ swap, np.kron(X, X)]
    operator = np.kron(F.T, I) + np.kron(I, F.T)
    parts = [size * np.linalg.norm(np.linalg.solve(operator, M), 2) for size, M in zip(sizes, changes, strict=True)]
    assert 0.3 < solution.condition / (sum(parts) / np.linalg.norm(X, 2)) < 10


@pytest.mark.parametrize(("slowest", "warns"), [(1e-3, False), (1e-12, True)])
def test_warning_when_few_digits_can_be_trusted(slowest, warns, caplog):
    A = orthogonal(3) * [-slowest, -1, -2] @ orthogonal(3).T
    solution = solve_dense(A, 0, np.eye(3), tol=1e-3)
    assert 1 < solution.condition * slowest < 10
    assert ("digits of X can be trusted" in caplog.text) == warns


@pytest.mark.parametrize(("shift", "stable"), [(-2.0, True), (0.0, False)])
def test_closed_loop_solves_its_lyapunov_equation_and_proves_only_what_is_true(shift, stable):
    F, _, C, E = random_system(30, 1, 4, shift=shift)
    loop = ClosedLoop(checked_equation(F, 0, 0, E), F, -1.0)
    N = loop.solve(C.T @ C, accuracy=1e-16)
    assert loop.proved_stable == stable
    assert relative_error(F.T @ N @ E + E.T @ N @ F, -C.T @ C) < 1e-11
