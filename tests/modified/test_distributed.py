import logging

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from modified_cases import assert_orthonormal, orthogonal
from numpy.testing import assert_allclose

from parric.errors import InputError
from parric.linalg.blocks.operator import petsc_matrix
from parric.linalg.blocks.rows import Rows
from parric.modified import constrained_eigsh, quadratic_form_bounds
from parric.modified.comparison import compare_factors

pytestmark = pytest.mark.mpi


def line(n):
    return sp.csr_matrix(sp.eye(n) * 2 - sp.eye(n, k=1) - sp.eye(n, k=-1))


def square(grid):
    return sp.kronsum(line(grid), line(grid), format="csr")


def line_values(n):
    return 4 * np.sin(np.arange(1, n + 1) * np.pi / (2 * n + 2)) ** 2


def indefinite(n):
    M = sp.random(n, n, min(1, 5 / n), random_state=0)
    return sp.csr_matrix(M + M.T - sp.eye(n))


def checked_values(comm, A, C, k, **options):
    values, X = constrained_eigsh(A, C, k, **options)
    X, Q = np.vstack(comm.allgather(X)), scipy.linalg.orth(C) if C is not None else np.zeros((A.shape[0], 0))
    assert_orthonormal(X, atol=1e-12)
    assert_allclose(Q.T @ X, 0, atol=1e-12)
    residual = A @ X - X * values
    assert_allclose(residual, Q @ (Q.T @ residual), rtol=0, atol=1e-10 * abs(sp.csr_matrix(A)).max())
    return values


@pytest.mark.parametrize(
    ("A", "k", "which"),
    [
        (indefinite(2), 1, "largest"),
        (indefinite(150), 4, "smallest"),
        (1e-30 * indefinite(150), 4, "largest"),
        (indefinite(52).toarray(), 51, "smallest"),
        (square(12), 8, "smallest"),
        (sp.diags(np.repeat([1.0, 2, 3], [5, 1, 60])), 6, "smallest"),
        (sp.eye(60), 3, "largest"),
        (sp.csr_matrix((60, 60)), 2, "smallest"),
    ],
)
def test_extreme_values_match_the_dense_ones(comm, A, k, which):
    c = np.random.default_rng(0).standard_normal((A.shape[0], 1))
    N = scipy.linalg.null_space(c.T)
    exact = np.linalg.eigvalsh(N.T @ (A @ N))
    values = checked_values(comm, A, np.hstack([c, 0 * c, -3 * c]), k, which=which)
    assert_allclose(values, exact[:k] if which == "smallest" else exact[-k:], rtol=0, atol=1e-12 * abs(exact).max())


def test_a_constraint_that_cuts_a_long_chain_makes_every_value_double(comm):
    C = np.eye(4001, 1, k=-2000)
    assert_allclose(checked_values(comm, line(4001), C, 4), np.repeat(line_values(2000)[:2], 2), rtol=1e-8)


@pytest.mark.parametrize("constrained", [False, True])
def test_a_singular_graph_laplacian(comm, constrained):
    n = 3000
    A = line(n) - sp.diags(np.isin(np.arange(n), [0, n - 1]).astype(float))
    exact = 4 * np.sin((np.arange(3) + constrained) * np.pi / (2 * n)) ** 2
    assert_allclose(checked_values(comm, A, np.ones((n, 1)) if constrained else None, 3), exact, atol=1e-14)


def test_a_beam_whose_gershgorin_bound_is_far_off(comm):
    A = -(line(400) @ line(400))
    assert_allclose(checked_values(comm, A, None, 2, which="largest"), -(line_values(400)[1::-1] ** 2), atol=1e-14)


def test_petsc_matrices(comm):
    rows, A, u = Rows.split(64, comm), square(8), np.arange(64.0)
    matrix = petsc_matrix(rows, A[rows.owned])
    vector = matrix.createVecLeft()
    vector.array[:] = u[rows.owned]
    assert_allclose(constrained_eigsh(matrix, vector, 2)[0], constrained_eigsh(A, u, 2)[0])
    assert_allclose(quadratic_form_bounds(matrix, vector), u @ np.linalg.solve(A.toarray(), u), rtol=1e-8)
    vector.destroy()
    matrix.destroy()


def exact_form(A, u, f):
    values, V = np.linalg.eigh(A.toarray())
    return f(values) @ (V.T @ u) ** 2


@pytest.mark.parametrize(
    ("A", "f", "spectrum"),
    [
        (line(1), np.log, None),
        (line(2), np.sqrt, None),
        (square(12), np.reciprocal, None),
        (1e100 * square(12), np.log, None),
        (-square(12), np.exp, None),
        (square(8) @ square(8), np.reciprocal, None),
        (square(12), np.sqrt, (0, 8)),
        (line(90), np.reciprocal, line_values(90)[[0, -1]]),
        (sp.diags(np.repeat([1.0, 1 + 1e-9, 5], 9)), np.reciprocal, None),
        (sp.diags(np.logspace(-4, 0, 40)), lambda x: x**-0.5, None),
        (indefinite(99), np.exp, (-9, 9)),
    ],
)
def test_bounds_enclose_the_form_and_close_in(A, f, spectrum):
    u = np.random.default_rng(1).standard_normal(A.shape[0])
    exact = exact_form(A, u, f)
    for options in ({"max_steps": 1}, {"max_steps": 6}, {"tol": 0}, {}):
        lower, upper = quadratic_form_bounds(A, u, f, spectrum=spectrum, **options)
        assert lower <= exact <= upper
    assert upper - lower <= 1.01e-8 * abs(exact)


def test_bounds_that_stay_wide_come_with_a_warning(caplog):
    with caplog.at_level(logging.WARNING):
        lower, upper = quadratic_form_bounds(line(200), np.ones(200), max_steps=10)
    assert lower < 200 * 201 * 202 / 12 < upper
    assert "do not meet the tolerance" in caplog.text
    assert quadratic_form_bounds(line(3), np.zeros(3)) == (0, 0)


@pytest.mark.parametrize(
    ("function", "arguments", "options", "message"),
    [
        (constrained_eigsh, (sp.eye(9, k=8), None), {}, "symmetric"),
        (constrained_eigsh, (line(9), np.ones(8)), {}, "C must have 9 rows"),
        (constrained_eigsh, (line(3), [1, 1, np.nan], 1), {}, "C"),
        (constrained_eigsh, (line(9), np.ones(9), 9), {}, "only 8"),
        (constrained_eigsh, (line(9), None, 0), {}, "k must be"),
        (constrained_eigsh, (line(9), None), {"which": "SM"}, "which must be"),
        (quadratic_form_bounds, (indefinite(30), np.ones(30)), {}, "not definite"),
        (quadratic_form_bounds, (np.ones((2, 2)), np.ones(2)), {}, "not definite"),
        (quadratic_form_bounds, (line(9), np.ones((9, 2))), {}, "u must be a vector"),
        (quadratic_form_bounds, (line(9), np.ones(9), "log"), {}, "f must be a function"),
        (quadratic_form_bounds, (line(9), np.ones(9)), {"spectrum": (1, 4)}, "outside the spectrum"),
        (quadratic_form_bounds, (-line(9), np.ones(9), np.log), {}, "f on"),
        (quadratic_form_bounds, (line(99), np.eye(99)[0], lambda x: np.cos(9 * (x - 2))), {}, "changes sign"),
    ],
)
def test_bad_input(function, arguments, options, message):
    with pytest.raises(InputError, match=message):
        function(*arguments, **options)


@pytest.mark.parametrize("angle", [0, 1e-11, 0.4])
def test_comparison_finds_a_planted_rotation(comm, angle):
    rng, rows = np.random.default_rng(0), Rows.split(30, comm)
    Q, sizes = orthogonal(rng, 30), np.array([9, 4, 1, 1e-9])
    turned = Q[:, :4].copy()
    turned[:, 2] = np.cos(angle) * Q[:, 2] + np.sin(angle) * Q[:, 4]
    Z = Q[:, :4] * np.sqrt(sizes) @ orthogonal(rng, 6)[:4]
    result = compare_factors(rows, (Z[rows.owned], None), (turned[rows.owned], np.diag(sizes)))
    assert_allclose(result.angles, [0, 0, angle], atol=1e-14)
    assert result.difference == pytest.approx(np.sin(angle) / 9, abs=1e-14)
    assert result.ranks == (4, 4)


def test_comparison_of_signs_clusters_and_zero(comm, caplog):
    rows = Rows.split(2, comm)
    I, nothing = np.eye(2)[rows.owned], (rows.zeros(0), None)
    assert compare_factors(rows, (I, None), (I, np.diag([1.0, -1]))).difference == pytest.approx(2)
    assert compare_factors(rows, (I, None), nothing).difference == pytest.approx(1)
    result = compare_factors(rows, nothing, nothing)
    assert (result.difference, len(result.angles)) == (0, 0)
    compare_factors(rows, (I, None), (I, None), 1)
    assert comm.rank > 0 or "nearly equal" in caplog.text
    with pytest.raises(InputError, match="smaller rank, 2"):
        compare_factors(rows, (I, None), (I, None), 3)
