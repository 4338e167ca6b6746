import math

import numpy as np
import pytest
import scipy.special
from hypothesis import given
from modified_cases import generators, sizes
from numpy.testing import assert_allclose

from parric.modified import NoSolutionError, gauss, gauss_lobatto, gauss_radau


def legendre(n):
    k = np.arange(1, n)
    return np.zeros(n), k / np.sqrt(4 * k**2 - 1), 2


def laguerre(n):
    return 2 * np.arange(n) + 1, np.arange(1, n), 1


@given(generators, sizes)
def test_each_rule_has_its_nodes_and_its_degree(rng, n):
    alpha, beta, mu0 = rng.uniform(-0.3, 0.3, n), rng.uniform(0.01, 0.35, n - 1), rng.uniform(0.1, 9)
    J = np.diag(alpha) + np.diag(beta, 1) + np.diag(beta, -1)
    moments = [mu0 * np.linalg.matrix_power(J, degree)[0, 0] for degree in range(2 * n)]
    for rule, ends in [(gauss, ()), (gauss_radau, (-1,)), (gauss_radau, (1.5,)), (gauss_lobatto, (-1, 1.5))]:
        if len(ends) <= n:
            nodes, weights = rule(alpha, beta, mu0, *ends)
            assert len(nodes) == n and set(ends) <= set(nodes)
            assert np.all(np.diff(nodes) > 0) and np.all(weights >= 0)
            exact = 2 * n - len(ends)
            assert_allclose(weights @ np.vander(nodes, exact, increasing=True), moments[:exact], atol=1e-12)


def test_published_rules():
    assert_allclose(gauss(*legendre(64)), np.polynomial.legendre.leggauss(64), atol=1e-14)
    root = np.sqrt(6)
    radau = [[-1, (1 - root) / 5, (1 + root) / 5], [2 / 9, (16 + root) / 18, (16 - root) / 18]]
    assert_allclose(gauss_radau(*legendre(3), -1), radau)
    root = np.sqrt(3 / 7)
    lobatto = [[-1, -root, 0, root, 1], [1 / 10, 49 / 90, 32 / 45, 49 / 90, 1 / 10]]
    assert_allclose(gauss_lobatto(*legendre(5), -1, 1), lobatto, atol=1e-14)
    assert_allclose(gauss_lobatto(*legendre(2), -1, 1), [[-1, 1], [1, 1]])


def test_tiny_weights_are_accurate():
    hermite = gauss(np.zeros(100), np.sqrt(np.arange(1, 100) / 2), np.sqrt(np.pi))
    assert_allclose(hermite, scipy.special.roots_hermite(100), rtol=1e-10)
    for nodes, weights in (gauss(*laguerre(60)), gauss_radau(*laguerre(60), 0)):
        assert weights @ nodes**118 == pytest.approx(math.factorial(118), rel=1e-11)


def test_clustered_nodes_share_their_weight():
    alpha, beta = abs(np.arange(-20.0, 21)), np.ones(40)
    J = np.diag(alpha) + np.diag(beta, 1) + np.diag(beta, -1)
    nodes, weights = gauss(alpha, beta, 1)
    assert_allclose(weights @ np.vander(nodes, 9), [np.linalg.matrix_power(J, 8 - k)[0, 0] for k in range(9)], 1e-12)


def test_a_prescribed_node_inside_the_support():
    assert_allclose(gauss_radau(*legendre(5), 0), gauss(*legendre(5)), atol=1e-14)
    with pytest.raises(NoSolutionError, match="one node less"):
        gauss_radau(*legendre(4), 0)
    with pytest.raises(NoSolutionError, match="positive weights"):
        gauss_lobatto(*legendre(4), 0.9, 1)


@given(generators, sizes)
def test_weights_sum_to_mu0_when_all_nodes_are_close(rng, n):
    weights = gauss(1 + 1e-3 * rng.standard_normal(n), 10.0 ** rng.uniform(-12, -3, n - 1), 3)[1]
    assert math.fsum(weights) == pytest.approx(3, rel=1e-15, abs=0)
