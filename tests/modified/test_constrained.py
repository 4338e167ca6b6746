import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given
from modified_cases import assert_orthonormal, constraints, generators, sizes, spectra, with_eigenvalues
from numpy.testing import assert_allclose

from parric.modified import (
    NoSolutionError,
    constrained_eigh,
    constrained_svd,
    constraint_for_values,
    constraint_rotation,
)


@given(generators, sizes, spectra)
def test_stationary_values_are_those_on_the_feasible_space(rng, n, spectrum):
    A, (C, N) = with_eigenvalues(rng, spectrum(rng, n)), constraints(rng, n)
    values, X = constrained_eigh(A, C)
    assert_allclose(values, np.linalg.eigvalsh(N.T @ A @ N), atol=1e-13)
    assert_orthonormal(X)
    assert_allclose(N @ N.T @ X, X, atol=1e-13)
    assert_allclose(N.T @ (A @ X - X * values), 0, atol=1e-13)


def test_a_true_zero_is_kept_and_the_projections_zero_is_not():
    assert_allclose(constrained_eigh(np.diag([0, 1, 2]), [0, 1, 0])[0], [0, 2], atol=1e-15)
    assert_allclose(constrained_eigh(scipy.sparse.diags([3.0, 1, 2]), None)[0], [1, 2, 3])


def test_rtol_merges_nearly_dependent_constraints():
    C = [[1, 1], [0, 1e-9], [0, 0]]
    assert [len(constrained_eigh(np.eye(3), C, rtol=rtol)[0]) for rtol in (None, 1e-6)] == [1, 2]


@given(generators, sizes, sizes)
def test_bilinear_form(rng, m, n):
    A, (C, M), (D, N) = rng.standard_normal((m, n)), constraints(rng, m), constraints(rng, n)
    U, s, Vt = constrained_svd(A, C, D)
    projected = M @ M.T @ A @ N @ N.T
    assert_allclose(s, np.linalg.svd(projected)[1][: min(M.shape[1], N.shape[1])], atol=1e-12)
    assert_allclose(U * s @ Vt, projected, atol=1e-12)
    assert_orthonormal(U)
    assert_orthonormal(Vt.T)


@given(generators, sizes, spectra)
def test_the_constraint_yields_the_prescribed_values(rng, n, spectrum):
    d = spectrum(rng, n)
    fractions = rng.choice([0, 1, 1e-9, 0.3, 0.5, 0.8], n - 1)
    values = np.sort(d)[:-1] + fractions * np.diff(np.sort(d))
    A = with_eigenvalues(rng, d)
    for given_A, dense in [(A, A), (d, np.diag(d))]:
        c = constraint_for_values(given_A, rng.permutation(values))
        assert np.linalg.norm(c) == pytest.approx(1)
        N = scipy.linalg.null_space(c[None])
        assert_allclose(np.linalg.eigvalsh(N.T @ dense @ N), values, atol=1e-13)


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_thousands_of_values_do_not_overflow(scale):
    # Deleting the first row and column of tridiag(-1, 2, -1) leaves the same matrix, one smaller.
    n = 3000
    outer, inner = (np.arange(1, order + 1) * np.pi / (order + 1) for order in (n, n - 1))
    c = constraint_for_values(-scale * np.cos(outer), -scale * np.cos(inner))
    assert_allclose(c, np.sqrt(2 / (n + 1)) * np.sin(outer), rtol=1e-6)


def test_values_must_interlace():
    with pytest.raises(NoSolutionError, match=r"1\.7 is not between 2\.0 and 3\.0"):
        constraint_for_values([1, 2, 3], [1.5, 1.7])


@given(generators, sizes, spectra)
def test_rotated_constraints_leave_the_largest_eigenvalues(rng, n, spectrum):
    d = np.sort(spectrum(rng, n))
    A, (C, N) = with_eigenvalues(rng, d), constraints(rng, n)
    H = constraint_rotation(A, C)
    assert_orthonormal(H)
    assert_allclose(np.linalg.eigvalsh(N.T @ H.T @ A @ H @ N), d[n - N.shape[1] :], atol=1e-13)
