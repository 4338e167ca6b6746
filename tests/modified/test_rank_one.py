import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from modified_cases import assert_orthonormal, generators, sizes, spectra
from numpy.testing import assert_allclose, assert_array_equal

from parric.modified import rank_one_eigh

sigmas = st.sampled_from([0, 1, -1, 1e-9, -1e-14, 1e8, -1e15])


def assert_eigenpairs(d, u, sigma, values, V, which=slice(None)):
    A = np.diag(d) + sigma * np.outer(u, u)
    size = max(abs(d).max(), abs(sigma) * u @ u) or 1
    assert_allclose(values, np.linalg.eigvalsh(A)[which], rtol=0, atol=2e-14 * size)
    assert_allclose((A @ V - V * values) / size, 0, atol=1e-14)
    assert_orthonormal(V, atol=2e-14)


@settings(max_examples=300)
@given(generators, sizes, spectra, spectra, sigmas)
def test_all_and_some_eigenpairs(rng, n, spectrum, components, sigma):
    d, u = spectrum(rng, n), components(rng, n)
    values, V = rank_one_eigh(d, u, sigma)
    assert_eigenpairs(d, u, sigma, values, V)
    assert_array_equal(rank_one_eigh(d, u, sigma, eigvals_only=True), values)
    first = rng.integers(n)
    last = min(first + rng.choice([0, 2, 20]), n - 1)
    some, V = rank_one_eigh(d, u, sigma, subset_by_index=(first, last))
    assert_array_equal(some, values[first : last + 1])
    assert_eigenpairs(d, u, sigma, some, V, slice(first, last + 1))


@pytest.mark.parametrize("gap", [1e-3, 1e-7, 1e-10, 1e-13])
def test_close_eigenvalues_keep_orthogonal_vectors(gap):
    # Two roots close in on the middle poles from both sides; plain secular vectors lose orthogonality here.
    d = np.concatenate([[1], 2 + gap * np.arange(-100, 101), [10 / 3]])
    u = np.concatenate([[2], np.full(201, gap), [2]])
    assert_eigenpairs(d, u, 1, *rank_one_eigh(d, u, 1))
    assert_eigenpairs(d, u, 1, *rank_one_eigh(d, u, 1, subset_by_index=(0, 11)), slice(12))


@pytest.mark.parametrize("scale", [1e-300, 1e300])
def test_extreme_scales(scale):
    d, u = np.random.default_rng(0).standard_normal((2, 30))
    values, V = rank_one_eigh(scale * d, scale * u, -1 / scale)
    assert_eigenpairs(d, u, -1, values / scale, V)


def test_a_few_eigenpairs_of_a_large_matrix():
    n = 200_000
    d, u = np.arange(n, dtype=float), np.ones(n)
    values, V = rank_one_eigh(d, u, 1 / n, subset_by_index=(0, 2))
    assert np.all((d[:3] < values) & (values < d[1:4]))
    assert_allclose(d[:, None] * V + np.outer(u, u @ V) / n, V * values, atol=1e-13)
    assert_orthonormal(V)
