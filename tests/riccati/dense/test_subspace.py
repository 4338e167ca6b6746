import runpy

import numpy as np
import pytest
import scipy.linalg
from dense_cases import relative_error
from launch import ROOT

from parric.errors import InputError, NoAnswerError
from parric.riccati.dense.subspace import sign_newton, stable_subspace

both_iterations = pytest.mark.parametrize("subspace", [stable_subspace, sign_newton])


@pytest.fixture(scope="module")
def paper():
    return runpy.run_path(str(ROOT / "scripts/reproduce/byers_benner.py"))


def disguised(Z, Y, stable, dtype=float):
    """An equivalent pencil, and the projector on the image of the first `stable` coordinates."""
    parts = np.random.default_rng(1).standard_normal((2, 2, len(Z), len(Z)))
    left, right = parts[0] + 1j * parts[1] if dtype is complex else parts[0]
    basis = np.linalg.qr(np.linalg.inv(right))[0][:, :stable]
    return left @ Z @ right, left @ Y @ right, basis @ basis.conj().T


@both_iterations
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(
    ("Z", "Y", "stable"),
    [
        (np.diag([-1, -100, 2, 3, 0.01]), np.eye(5), 2),
        (np.diag([-1.0, -2, -3]), np.eye(3), 3),
        (np.diag([1.0, 2, 3]), np.eye(3), 0),
        (np.diag([-1.0, 2, 1, 1, -1]), scipy.linalg.block_diag(1, 1, np.eye(2, k=1), 0), 1),
        (np.diag([-1.0, -2, 0, 5]), np.eye(4), 2),
        (np.eye(2), np.zeros((2, 2)), 0),
    ],
    ids=["mixed", "all stable", "none stable", "infinite", "zero", "all infinite"],
)
def test_any_regular_pencil(subspace, dtype, Z, Y, stable):
    Z, Y, projector = disguised(Z, Y, stable, dtype)
    found = subspace(1e-9 * Z, 1e5 * Y)
    assert found.basis.shape == (len(Z), stable)
    np.testing.assert_allclose(found.basis @ found.basis.conj().T, projector, atol=1e-9)
    assert found.backward_error < 1e-11


@both_iterations
def test_a_singular_pencil_is_refused(subspace):
    with pytest.raises(InputError, match="pencil is singular"):
        subspace(np.diag([-1.0, 0.0]), np.diag([1.0, 0.0]))


@both_iterations
def test_imaginary_eigenvalues_are_never_called_stable(subspace):
    with pytest.raises(NoAnswerError, match="imaginary axis"):
        subspace(scipy.linalg.block_diag([[0, 3], [-3, 0]], -1, 2))


@pytest.mark.parametrize("p", range(1, 8))
def test_table_1(paper, p):
    (_, _, forward), (by_qz, by_newton, backward) = paper["table_1_row"](p)
    assert forward < 10 * 10.0 ** -paper["PAPER_FORWARD"][p - 1][2]
    assert by_qz < 1e-14
    assert p < 3 or backward < by_newton / 10
    assert p == 7 or backward < 10 * 10.0 ** -paper["PAPER_BACKWARD"][p - 1][2]


def test_example_3_has_the_residuals_of_the_paper(paper):
    found = paper["residuals"](*paper["example_3"]())
    assert found["inverse-free"][0] < 4.0e-12
    assert found["`--method sign`"][0] < 1e-13


@pytest.mark.parametrize(("name", "example", "size"), [("4_2", "example_2", 100), ("4_3", "example_3", 30)])
def test_the_examples_are_those_of_carex(paper, data, name, example, size):
    A, G, Q, E = paper[example](size)
    stored = np.load(data / f"carex/carex_{name}.npz")
    B = E @ stored["B"]
    for built, expected in ((A, E @ stored["A"]), (G, B @ B.T), (Q, stored["Q"])):
        assert relative_error(built, expected) < 1e-12
