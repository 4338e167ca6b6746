"""Seeded random inputs for the tests of parric.modified."""

import numpy as np
from hypothesis import strategies as st
from numpy.testing import assert_allclose

generators = st.integers(0, 2**32).map(np.random.default_rng)
sizes = st.sampled_from([1, 2, 3, 4, 7, 20, 45])
SPECTRA = {
    "spread": lambda rng, n: rng.standard_normal(n),
    "repeated": lambda rng, n: rng.integers(-2, 3, n).astype(float),
    "clustered": lambda rng, n: rng.integers(1, 3, n) + 10.0 ** rng.uniform(-16, -8) * rng.standard_normal(n),
    "graded": lambda rng, n: rng.choice([-1, 1], n) * 10.0 ** rng.uniform(-18, 0, n),
    "equal": lambda rng, n: np.ones(n),
}
spectra = st.sampled_from(list(SPECTRA)).map(SPECTRA.get)


def orthogonal(rng, n):
    return np.linalg.qr(rng.standard_normal((n, n)))[0]


def with_eigenvalues(rng, values):
    Q = orthogonal(rng, len(values))
    return Q * values @ Q.T


def spanning(rng, basis):
    """Columns of very different lengths with the range of `basis`, among them dependent ones and a zero."""
    rank = basis.shape[1]
    mixing = np.hstack([orthogonal(rng, rank), rng.standard_normal((rank, 2)), np.zeros((rank, 1))])
    return basis @ rng.permutation(mixing, axis=1) * 10.0 ** rng.uniform(-30, 30, rank + 3)


def constraints(rng, n):
    """C of random rank, and an orthonormal basis of the x with C'x = 0."""
    Q, rank = orthogonal(rng, n), rng.integers(0, n + 1)
    return spanning(rng, Q[:, :rank]), Q[:, rank:]


def assert_orthonormal(V, atol=1e-13):
    assert_allclose(V.T @ V, np.eye(V.shape[1]), rtol=0, atol=atol)
