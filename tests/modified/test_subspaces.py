import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from modified_cases import assert_orthonormal, generators, orthogonal, spanning, spectra
from numpy.testing import assert_allclose

from parric.errors import InputError
from parric.modified import intersection, pencil_eigh, principal_angles, principal_vectors

ANGLES = [0, 0, 1e-13, 1e-9, 2e-9, 1e-4, 0.3, np.pi / 4, np.pi / 4, 1.2, np.pi / 2 - 1e-9, np.pi / 2]
counts = st.integers(0, 3)


@given(generators, st.lists(st.sampled_from(ANGLES), max_size=9), counts, st.booleans())
def test_planted_angles_and_intersections(rng, angles, extra, swap):
    angles, k = np.sort(angles), len(angles)
    Q = orthogonal(rng, 2 * k + extra + 1)
    first, second = Q[:, : k + extra], Q[:, :k] * np.cos(angles) + Q[:, k + extra : -1] * np.sin(angles)
    if swap:
        first, second = second, first
    X, Y = spanning(rng, first), spanning(rng, second)
    found, U, V = principal_vectors(X, Y)
    assert_allclose(found, angles, rtol=0, atol=1e-14)
    assert_allclose(U.T @ V, np.diag(np.cos(angles)), atol=1e-14)
    assert_allclose(np.linalg.norm(U - V, axis=0), 2 * np.sin(angles / 2), atol=1e-14)
    for vectors, basis in [(U, first), (V, second)]:
        assert_orthonormal(vectors)
        assert_allclose(basis @ basis.T @ vectors, vectors, atol=1e-13)
    for options, limit in [({}, 1e-10), ({"angle": 1e-3}, 1e-3)]:
        W = intersection(X, Y, **options)
        assert W.shape[1] == np.count_nonzero(angles <= limit)
        assert_orthonormal(W)
        for basis in (first, second):
            assert_allclose(basis @ basis.T @ W, W, atol=limit)


def test_smallest_spaces():
    assert_allclose(principal_angles([2], [-3]), [0])
    assert_allclose(principal_angles([1, 0], [1, 1]), [np.pi / 4])
    assert intersection(np.eye(3)[:, :2], np.eye(3)[:, 1:]).shape == (3, 1)


@given(generators, st.integers(1, 6), spectra, counts, counts, counts)
def test_pencil_of_known_structure(rng, finite, spectrum, infinite, chains, common):
    planted = np.sort(spectrum(rng, finite))
    A = scipy.linalg.block_diag(np.diag(planted), -np.eye(infinite), np.kron(np.eye(chains), [[0, 1], [1, 0]]))
    B = np.diag([1] * finite + [0] * infinite + [1, 0] * chains)
    n = len(A) + common
    T = orthogonal(rng, n) * rng.uniform(0.5, 2, n) @ orthogonal(rng, n)
    A, B = 1e9 * T[: len(A)].T @ A @ T[: len(A)], 1e-9 * T[: len(B)].T @ B @ T[: len(B)]
    values, X = pencil_eigh(A, B)
    assert_allclose(values / 1e18, planted, atol=1e-12)
    assert_allclose(X.T @ B @ X, np.eye(finite), atol=1e-12)
    assert_allclose((A @ X - B @ X * values) / 1e9 / abs(X).max(), 0, atol=1e-11)
    assert_allclose(np.linalg.inv(T)[:, n - common :].T @ X / abs(X).max(), 0, atol=1e-12)


@given(generators, st.sampled_from([1e-2, 1e-6, 1e-10]))
def test_the_papers_pencil_in_any_basis(rng, epsilon):
    Q = orthogonal(rng, 3)
    values, _ = pencil_eigh(Q * [1, 1, 0] @ Q.T, Q * [1, epsilon, 0] @ Q.T)
    assert len(values) == 2
    assert values[0] == pytest.approx(1, rel=1e-13)
    assert values[1] == pytest.approx(1 / epsilon, rel=1e-14 / epsilon)


def test_an_ill_conditioned_B_does_not_spoil_the_small_eigenvalues():
    rng = np.random.default_rng(0)
    Q, G = orthogonal(rng, 60), rng.standard_normal((60, 120))
    A, B = G @ G.T, Q * np.logspace(-11, 0, 60) @ Q.T
    assert_allclose(pencil_eigh(A, B)[0][:10], 1 / scipy.linalg.eigvalsh(B, A)[:-11:-1], rtol=1e-11)


@pytest.mark.parametrize(
    ("A", "B", "values"),
    [([[0]], [[0]], []), ([[1]], [[0]], []), ([[0]], [[2]], [0]), ([[0, 1], [1, 0]], [[1, 0], [0, 0]], [])],
)
def test_degenerate_pencils(A, B, values):
    found, X = pencil_eigh(A, B)
    assert (found.tolist(), X.shape) == (values, (len(A), len(values)))


def test_an_indefinite_B_is_refused():
    with pytest.raises(InputError, match="semidefinite"):
        pencil_eigh(np.eye(2), np.diag([1, -1e-6]))
