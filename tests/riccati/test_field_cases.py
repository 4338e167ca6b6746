"""Inputs of the kinds that break other solvers."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from riccati_reference import diffusion, distance, factored_residual, matrix_of

import parric

pytestmark = pytest.mark.mpi
SPARSE = ["cfqadi", "eba"]
ALL = [*SPARSE, "qadi", "sign", "auto"]


def beside_a_stable_part(A, B, C, n):
    rest = sp.diags(-np.geomspace(2, 1e4, n), shape=(n, n)) if n else sp.csr_matrix((0, 0))
    return sp.block_diag([A, rest], format="csr"), np.vstack([B, np.zeros((n, 1))]), np.hstack([C, np.zeros((1, n))])


@pytest.mark.parametrize(("method", "n"), [(method, 0) for method in ALL] + [(method, 3000) for method in SPARSE])
def test_an_unstable_mode_that_c_does_not_see_is_stabilized(method, n):
    result = parric.solve(*beside_a_stable_part(np.diag([1.0, -1]), [[1], [1]], [[0, 1]], n), method=method)
    Z = result.gathered().Z[:2]
    np.testing.assert_allclose(Z @ Z.T, [[2.914213562, -0.5], [-0.5, 0.5]], atol=1e-7)
    assert result.stability in ("proved", "checked")


@pytest.mark.parametrize(("method", "n"), [(method, 0) for method in ALL] + [(method, 3000) for method in SPARSE])
@pytest.mark.parametrize("seen", [0, 1])
def test_an_unstable_mode_that_b_does_not_reach_is_named(method, n, seen):
    with pytest.raises(parric.NoStabilizingSolutionError, match=r"eigenvalue 1\b") as caught:
        parric.solve(*beside_a_stable_part(np.diag([1.0, -1]), [[0], [1]], [[seen, 1]], n), method=method)
    assert not caught.value.result.converged


@pytest.mark.parametrize("method", SPARSE)
def test_the_step_limit_leaves_a_partial_factor(method):
    A, B, C = diffusion(900), np.ones((900, 1)), np.ones((1, 900))
    with pytest.raises(parric.NotConvergedError, match="after 2 steps") as caught:
        parric.solve(A, B, C, method=method, max_steps=2)
    result = caught.value.result.gathered()
    assert (result.converged, result.steps, result.stability) == (False, 2, "unchecked")
    assert result.residual == pytest.approx(factored_residual(A, None, B, C, result.Z), rel=1e-6)


def test_shifts_do_not_stagnate_on_penzls_example():
    A = sp.block_diag([[[-1, w], [-w, -1]] for w in (100, 200, 400)] + [sp.diags(-np.arange(1.0, 1001))], format="csr")
    B = np.ones((1006, 1))
    B[:6] = 10
    result = parric.solve(A, B, B.T, equation="lyapunov", method="cfqadi", tol=1e-10)
    assert result.steps <= 74
    assert factored_residual(A, None, B[:, :0], B.T, result.gathered().Z) <= 1e-10


@pytest.mark.parametrize("method", ALL)
def test_many_and_dependent_outputs(method):
    rng = np.random.default_rng(0)
    A, B, C = diffusion(90, 4.0), rng.random((90, 1)), rng.standard_normal((38, 90))
    redundant = parric.solve(A, np.hstack([B, 0 * B]), np.vstack([C, C[:1], 0 * C[:1]]), method=method, tol=1e-10)
    C[0] *= np.sqrt(2)
    assert distance(matrix_of(redundant), scipy.linalg.solve_continuous_are(A.toarray(), B, C.T @ C, np.eye(1))) < 1e-7
    assert not redundant.gathered().K[1].any()


@pytest.mark.parametrize("method", ALL)
def test_a_zero_constant_term_gives_rank_zero(method):
    result = parric.solve(diffusion(20), np.ones((20, 1)), np.zeros((1, 20)), method=method).gathered()
    assert (result.converged, result.residual, result.Z.shape) == (True, 0, (20, 0))
    assert not result.K.any()


@pytest.mark.parametrize("method", SPARSE)
def test_a_zero_constant_term_with_an_unstable_mode_gives_the_least_effort(method):
    result = parric.solve(sp.diags([3.0, -1, -2]), np.ones((3, 1)), np.zeros((1, 3)), method=method)
    np.testing.assert_allclose(matrix_of(result), np.diag([6.0, 0, 0]), atol=1e-10)


@pytest.mark.parametrize("method", ALL)
def test_weights_off_by_rounding_are_accepted(method):
    A, B, c = np.array([[-1.0, 2], [0, -3]]), np.eye(2), np.array([[-100.0, 1]])
    R = np.array([[2, 0.1], [np.nextafter(0.1, 1), 1]])
    Q = c.T @ c
    Q[0, 1] = np.nextafter(Q[0, 1], 0)
    result = parric.solve(A, B, Q=Q, R=R, method=method, tol=1e-12)
    assert distance(matrix_of(result), scipy.linalg.solve_continuous_are(A, B, c.T @ c, (R + R.T) / 2)) < 1e-9


@pytest.mark.parametrize("method", [*SPARSE, "auto"])
def test_gamma_below_the_norm_has_no_solution(method):
    A, B = diffusion(500), np.ones((500, 1))
    norm = -(B.T @ sp.linalg.spsolve(A.tocsc(), B)).item()
    assert parric.solve(A, B, B.T, equation="bounded-real", gamma=1.01 * norm, method=method).converged
    with pytest.raises(parric.NoAnswerError):
        parric.solve(A, B, B.T, equation="bounded-real", gamma=0.99 * norm, method=method)


@pytest.mark.parametrize("method", SPARSE)
@pytest.mark.parametrize(("time", "mass"), [(1e-9, 1.0), (1e9, 1.0), (1.0, 1e-15), (1e-12, 1e12)])
def test_units_do_not_matter(method, time, mass):
    A, E = diffusion(80, 3.0), sp.diags([0.1, 1, 0.1], [-1, 0, 1], (80, 80), format="csr")
    B, C = np.ones((80, 1)), np.linspace(0, 1, 80)[None]
    expected = parric.solve(A, B, C, E=E, method="sign").gathered().K
    result = parric.solve(A * time * mass, B * time * mass, C, E=E * mass, method=method)
    assert distance(result.gathered().K, expected) < 1e-6
