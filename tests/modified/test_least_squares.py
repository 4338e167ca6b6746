import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from modified_cases import generators, orthogonal
from numpy.linalg import norm
from numpy.testing import assert_allclose

from parric.modified import NoSolutionError, norm_constrained_lstsq, residual_constrained_lstsq, total_least_squares

tall = st.sampled_from([(1, 1), (2, 1), (2, 2), (3, 2), (9, 4), (40, 15)])
shapes = tall | st.sampled_from([(1, 2), (4, 9)])


def disguised(rng, A, b):
    """The same problem in other orthonormal bases, where its exact zeros become rounding errors."""
    U, V = orthogonal(rng, len(A)), orthogonal(rng, len(A[0]))
    return U @ A @ V.T, U @ b, V


@given(generators, tall)
def test_total_least_squares_solves_the_shifted_normal_equations(rng, shape):
    m, n = shape
    A = rng.standard_normal(shape)
    b = A @ rng.standard_normal(n) + 0.1 * rng.standard_normal(m)
    p, q = rng.uniform(0.3, 3, m), rng.uniform(0.3, 3, n + 1)
    M = p[:, None] * np.column_stack([A, b]) * q
    G = M.T @ M
    y = np.linalg.solve(G[:n, :n] - np.linalg.eigvalsh(G)[0] * np.eye(n), G[:n, n])
    assert_allclose(total_least_squares(A, b, row_weights=p, column_weights=q), y * q[:n] / q[n], rtol=1e-7)
    assert_allclose(total_least_squares(M[:, :n], M[:, n]), y, rtol=1e-7)


@given(generators, tall, st.sampled_from([0, 1e-20, 1, 1e20]))
def test_a_consistent_system_is_solved_at_any_scale(rng, shape, scale):
    A, x = rng.standard_normal(shape), scale * rng.standard_normal(shape[1])
    assert_allclose(total_least_squares(A, A @ x), x, rtol=0, atol=1e-10 * norm(x))


@given(generators)
def test_exact_columns_give_ordinary_least_squares(rng):
    A, b = rng.standard_normal((12, 3)), rng.standard_normal(12)
    x = total_least_squares(A, b, column_weights=[1e12, 1e18, 1e15, 1])
    assert_allclose(x, np.linalg.lstsq(A, b, rcond=None)[0], atol=1e-13)


@given(generators)
@pytest.mark.parametrize(
    ("A", "b", "message"),
    [
        ([[2, 0], [0, 1], [0, 0]], [0, 0, 3], "no solution"),
        ([[2, 0], [0, 0], [0, 0]], [1, 1, 3], "no solution"),
        ([[0], [0]], [1, 2], "no solution"),
        ([[2, 0], [0, 1], [0, 0]], [0, 0, 1], "no unique"),
        ([[1, 1], [2, 2], [3, 3]], [1, 2, 3], "no unique"),
        ([[1, 2, 3]], [1], "no unique"),
        ([[0]], [0], "no unique"),
    ],
)
def test_total_least_squares_without_an_answer(A, b, message, rng):
    for problem in [(A, b), disguised(rng, A, b)[:2]]:
        with pytest.raises(NoSolutionError, match=message):
            total_least_squares(*problem)


@given(generators, shapes, st.sampled_from([1e-6, 0.3, 0.999, 1.5, 100]), st.sampled_from([1e-100, 1, 1e100]))
def test_prescribed_norm_meets_the_conditions_for_a_global_minimum(rng, shape, fraction, scale):
    A, b = rng.standard_normal(shape), rng.standard_normal(shape[0])
    shortest = np.linalg.pinv(A) @ b
    alpha = fraction * norm(shortest)
    inequality = norm_constrained_lstsq(scale * A, b, alpha / scale, at_most=True) * scale
    if fraction > 1:
        assert_allclose(inequality, shortest, atol=1e-11 * alpha)
    if fraction > 1 and shape[0] < shape[1]:
        with pytest.raises(NoSolutionError, match="no unique"):
            norm_constrained_lstsq(A, b, alpha)
        return
    x = norm_constrained_lstsq(scale * A, b, alpha / scale) * scale
    gradient = A.T @ (b - A @ x)
    multiplier = x @ gradient / alpha**2
    assert norm(x) == pytest.approx(alpha, rel=1e-13)
    assert_allclose(gradient, multiplier * x, atol=1e-13 * norm(A) * (norm(b) + norm(A) * alpha))
    assert multiplier > -np.linalg.eigvalsh(A.T @ A)[0] - 1e-12
    assert fraction > 1 or np.array_equal(x, inequality)


@given(generators, shapes, st.sampled_from([1e-4, 0.3, 0.999, 1.5, 100]), st.sampled_from([1e-100, 1, 1e100]))
def test_prescribed_residual_meets_the_conditions_for_a_global_minimum(rng, shape, fraction, scale):
    A, b = rng.standard_normal(shape), rng.standard_normal(shape[0])
    least = norm(b - A @ np.linalg.pinv(A) @ b)
    beta = least + fraction * (norm(b) - least)
    x = residual_constrained_lstsq(A, scale * b, scale * beta) / scale
    gradient = A.T @ (b - A @ x)
    multiplier = x @ gradient / (gradient @ gradient)
    assert norm(b - A @ x) == pytest.approx(beta, rel=1e-8)
    assert_allclose(multiplier * gradient, x, atol=1e-7 * norm(x))
    assert multiplier * norm(A, 2) ** 2 > -1
    assert_allclose(residual_constrained_lstsq(A, b, beta, at_most=True), x * (fraction < 1), atol=1e-7 * norm(x))


@given(generators)
def test_the_ends_of_the_ranges_and_the_hard_cases(rng):
    A, b, V = disguised(rng, [[2, 0], [0, 1], [0, 0]], [3, 0, 4])
    for alpha in (0, 1, 1.5, 1.9):
        assert_allclose(norm_constrained_lstsq(A, b, alpha), alpha * V[:, 0], atol=1e-13)
    assert_allclose(norm_constrained_lstsq([[2, 0], [0, 1]], [3, 0], 2), [2, 0])
    with pytest.raises(NoSolutionError, match="no unique"):
        norm_constrained_lstsq(A, b, 2.1)
    assert_allclose(residual_constrained_lstsq(A, b, 4), 1.5 * V[:, 0], atol=1e-7)
    assert_allclose(residual_constrained_lstsq(A, b, 5), 0, atol=1e-14)
    with pytest.raises(NoSolutionError, match="the least possible is"):
        residual_constrained_lstsq(A, b, 3.999)
    with pytest.raises(NoSolutionError, match="no unique"):
        residual_constrained_lstsq(*disguised(rng, [[2, 0], [0, 1]], [0, 3])[:2], 5)


def test_an_ill_posed_problem_is_regularized():
    A = 1 / (np.arange(1, 31)[:, None] + np.arange(30))
    b = A @ np.ones(30) + 1e-6 * np.random.default_rng(0).standard_normal(30)
    x = residual_constrained_lstsq(A, b, 7e-6)
    assert norm(b - A @ x) == pytest.approx(7e-6, rel=1e-8)
    assert_allclose(x, 1, atol=0.02)
    assert_allclose(norm_constrained_lstsq(A, b, norm(x)), x, atol=1e-8)


def test_a_zero_matrix():
    A, b = np.zeros((2, 2)), [3, 4]
    assert not norm_constrained_lstsq(A, b, 1, at_most=True).any()
    assert not residual_constrained_lstsq(A, b, 5).any()
    for function, value in [(norm_constrained_lstsq, 1), (residual_constrained_lstsq, 6)]:
        with pytest.raises(NoSolutionError):
            function(A, b, value)
