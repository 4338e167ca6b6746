"""Dense Riccati equations and checks that share no code with the solver."""

import numpy as np
import scipy.linalg


def orthogonal(n, seed=0):
    return scipy.linalg.qr(np.random.default_rng(seed).standard_normal((n, n)))[0]


def random_system(n, m, p, seed=0, shift=-2.0):
    """A, B, C and a nonsymmetric E. With the default shift the system is stable and its gain is below 1."""
    random = np.random.default_rng(seed).standard_normal
    B, C = random((n, m)), random((p, n))
    A, E = random((n, n)) / np.sqrt(2 * n) + shift * np.eye(n), np.eye(n) + random((n, n)) / np.sqrt(50 * n)
    return A, 0.7 * B / np.linalg.norm(B, 2), 0.7 * C / np.linalg.norm(C, 2), E


def backward_error(X, A, G, Q, E=None):
    XE = X if E is None else X @ E
    terms = [A.T @ XE, XE.T @ A, Q, -XE.T @ G @ XE]
    return np.linalg.norm(sum(terms)) / sum(np.linalg.norm(term) for term in terms)


def abscissa(X, A, G, E=None):
    return scipy.linalg.eigvals(A - G @ (X if E is None else X @ E), E).real.max()


def relative_error(X, exact):
    return np.linalg.norm(X - exact) / np.linalg.norm(exact)
