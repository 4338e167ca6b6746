"""Equations at the edge of solvability, and beyond it."""

import numpy as np
import pytest
from dense_cases import abscissa, orthogonal, relative_error
from scipy.linalg import block_diag

from parric.errors import NoStabilizingSolutionError
from parric.riccati.dense.solver import solve_dense

pytestmark = [pytest.mark.parametrize("method", ["auto", "qadi", "sign"]), pytest.mark.parametrize("rotate", [0, 1])]

ROTATION = np.array([[0.0, 2.0], [-2.0, 0.0]])
JORDAN = np.array([[1.0, 1.0], [0.0, 1.0]])


def prepared(matrices, rotate):
    """Vectors stand for diagonal matrices. A rotation hides the structure and rounds the data."""
    matrices = [np.diag(M) if np.ndim(M) == 1 else M for M in matrices]
    U = orthogonal(len(matrices[0]), seed=3) if rotate else np.eye(len(matrices[0]))
    return [U @ M @ U.T for M in matrices]


@pytest.mark.parametrize(
    ("A", "G", "Q", "reason"),
    [
        ([1, -1], [0, 1], np.ones((2, 2)), "not stabilizable.* eigenvalue 1$"),
        ([1, 1], np.ones((2, 2)), [1, 1], "not stabilizable.* eigenvalue 1$"),
        (JORDAN, [1, 0], [1, 1], "not stabilizable.* eigenvalue 1$"),
        ([0, -1], [0, 1], [0, 1], "not stabilizable.* eigenvalue 0$"),
        (block_diag(ROTATION, -1), [0, 0, 1], [1, 1, 1], r"not stabilizable.* eigenvalue 0 \+- 2j"),
        ([3, -1], [0, 0], [1, 1], "eigenvalue 3"),
        ([-1, -2], [-1, -1], [5, 1], "imaginary axis, at frequency 2:"),
        ([-1, -1], [-1, -1], [5, 5], "imaginary axis, at frequency 2:"),
        ([-1, -2], [-1, -1], [1 + 1e-9, 1], "imaginary axis"),
    ],
)
def test_the_reason_is_given(A, G, Q, reason, method, rotate):
    with pytest.raises(NoStabilizingSolutionError, match=reason):
        solve_dense(*prepared((A, G, Q), rotate), method=method)


@pytest.mark.parametrize(
    "matrices",
    [
        ([-1], [-1], [1], [1]),
        ([-1, -2], [-1, -1], [1, 3], [1, 1]),
        ([0, -1], np.ones((2, 2)), [0, 3], [0, 1]),
        (block_diag(ROTATION, -1), np.ones((3, 3)), [0, 0, 3], [0, 0, 1]),
        (block_diag(ROTATION, 1), np.ones((3, 3)), [0, 0, 0], [0, 0, 2]),
    ],
)
def test_marginal_solution_comes_with_a_warning(matrices, method, rotate, caplog):
    A, G, Q, exact = prepared(matrices, rotate)
    solution = solve_dense(A, G, Q, method=method)
    assert solution.stability == "marginal"
    assert relative_error(solution.X, exact) < 1e-7
    assert "marginally" in caplog.text


@pytest.mark.parametrize(
    "matrices",
    [
        ([-1, -2], [-1, -1], [1 - 1e-10, 3]),
        (block_diag(JORDAN, -1e6), np.ones((3, 3)), [0, 0, 1]),
        ([-1e-6, -1e6], np.ones((2, 2)), np.ones((2, 2))),
    ],
)
def test_near_the_edge_is_not_marginal(matrices, method, rotate):
    A, G, Q = prepared(matrices, rotate)
    solution = solve_dense(A, G, Q, method=method)
    assert solution.stability in ("proved", "checked")
    assert abscissa(solution.X, A, G) < 0
