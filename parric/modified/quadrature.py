"""Gauss quadrature with no, one or two prescribed nodes (Golub 1973, section 7)."""

from typing import Any

import numpy as np
from scipy.linalg import eigh_tridiagonal

from parric.arrays import Array
from parric.errors import InputError
from parric.modified import checks
from parric.modified.checks import EPS, NoSolutionError


def gauss(alpha: Any, beta: Any, mu0: float) -> tuple[Array, Array]:
    """The n ascending nodes and the weights of the rule that is exact up to degree 2n - 1.

    alpha is the diagonal of the Jacobi matrix, with n entries; beta is its off-diagonal, unsquared,
    with n - 1 entries; mu0 is the integral of the weight function.
    """
    return _rule(*_jacobi_matrix(alpha, beta, mu0))


def gauss_radau(alpha: Any, beta: Any, mu0: float, a: float) -> tuple[Array, Array]:
    """Like `gauss`, with `a` among the n nodes; exact up to degree 2n - 2. The last entry of alpha is not used."""
    alpha, beta, mu0 = _jacobi_matrix(alpha, beta, mu0)
    a = checks.number("a", a)
    alpha[-1] = a + (beta[-1] * (beta[-1] / _last_pivot(alpha, beta, a)) if len(beta) else 0)
    return _rule(alpha, beta, mu0, a)


def gauss_lobatto(alpha: Any, beta: Any, mu0: float, a: float, b: float) -> tuple[Array, Array]:
    """Like `gauss`, with a < b among the n nodes; exact up to degree 2n - 3.

    The last entries of alpha and beta are not used.
    """
    alpha, beta, mu0 = _jacobi_matrix(alpha, beta, mu0)
    a, b = checks.number("a", a), checks.number("b", b)
    if len(alpha) < 2:
        raise InputError("a Gauss-Lobatto rule has two nodes or more, so alpha needs two entries or more")
    if not a < b:
        raise InputError(f"a must be less than b, but a = {a} and b = {b}")
    at_a, at_b = 1 / _last_pivot(alpha, beta, a), 1 / _last_pivot(alpha, beta, b)
    if not at_a > at_b:
        raise NoSolutionError(
            f"no rule with positive weights has the nodes {a} and {b}; let them enclose the weight function"
        )
    alpha[-1], beta[-1] = a + (b - a) * (at_a / (at_a - at_b)), np.sqrt(b - a) / np.sqrt(at_a - at_b)
    return _rule(alpha, beta, mu0, a, b)


def _jacobi_matrix(alpha: Any, beta: Any, mu0: float) -> tuple[Array, Array, float]:
    alpha, mu0 = checks.vector("alpha", alpha), checks.number("mu0", mu0)
    if not len(alpha):
        raise InputError("alpha is empty")
    if mu0 <= 0:
        raise InputError(f"mu0, the integral of the weight function, must be positive, not {mu0}")
    return alpha.copy(), abs(checks.vector("beta", beta, len(alpha) - 1)), mu0


def _last_pivot(alpha: Array, beta: Array, node: float) -> float:
    """The last pivot of J - node I, where J is the Jacobi matrix without its last row and column."""
    if not beta[:-1].all():
        raise InputError("beta has a zero, so the weight function has too few points for this rule")
    pivot, eliminated = alpha[0] - node, 0.0
    # An earlier pivot of zero is harmless: the next is infinite, and the one after that right again.
    with np.errstate(divide="ignore", over="ignore"):
        for diagonal, off_diagonal in zip(alpha[1:-1], beta[:-1], strict=True):
            eliminated = off_diagonal * (off_diagonal / pivot)
            pivot = diagonal - node - eliminated
    if abs(pivot) <= 4 * EPS * max(abs(node), abs(alpha[-2])):
        raise NoSolutionError(f"no such rule has the node {node}: it is a node of the Gauss rule with one node less")
    return float(pivot)


def _rule(alpha: Array, beta: Array, mu0: float, *prescribed: float) -> tuple[Array, Array]:
    if len(alpha) == 1:
        return alpha, np.array([mu0])
    try:
        nodes, vectors = eigh_tridiagonal(alpha, beta)
    except np.linalg.LinAlgError:
        # The fast default gives up on some tight clusters.
        nodes, vectors = eigh_tridiagonal(alpha, beta, lapack_driver="stev")
    for node in prescribed:
        nodes[np.argmin(abs(nodes - node))] = node
    weights = _first_entries(alpha, beta, nodes, vectors) ** 2
    return nodes, weights * (mu0 / weights.sum())


def _first_entries(alpha: Array, beta: Array, nodes: Array, vectors: Array) -> Array:
    """The sizes of the first entries of the eigenvectors, the tiny ones to relative accuracy too.

    The outer Hermite and Laguerre weights are far below rounding, yet decide the high moments. They come from the
    three-term recurrence, which is stable on the way up to a vector's largest entry.
    """
    first = abs(vectors[0])
    tiny = np.flatnonzero(first < 1e-3)
    peaks = abs(vectors[:, tiny]).argmax(axis=0)
    refined, ratios = abs(vectors[peaks, tiny]), np.zeros(len(tiny))
    with np.errstate(all="ignore"):
        for k in range(peaks.max(initial=0)):
            ratios = beta[k] / (nodes[tiny] - alpha[k] - (beta[k - 1] * ratios if k else 0))
            refined *= np.where(k < peaks, abs(ratios), 1)
        first[tiny] = np.where(abs(refined - first[tiny]) <= 1e-13, refined, first[tiny])
    return first
