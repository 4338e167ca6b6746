"""The figures and propositions of Michiels and Gumussoy."""

import numpy as np
import pytest
from launch import ROOT

from parric.api.hinf import hinf_norm
from parric.hinf.corrector import Peak, gauss_newton
from parric.hinf.dense.pencil import hamiltonian
from parric.hinf.dense.predictor import discrete_gain
from parric.hinf.mesh import N_for_cutoff, cutoff_frequency, symmetric_mesh
from parric.io.load import load
from parric.system.dense import standard_form

EXAMPLE = ROOT / "inputs/delay-paper.toml"
NORM, FREQUENCY = 1.1695368003, 12.364875


@pytest.fixture(scope="module")
def system():
    p = load(EXAMPLE)
    return standard_form(None, [p.A, *p.delayed], p.tau, p.B, p.Ct.T, p.D, p.tau_D)


@pytest.mark.parametrize("method", [pytest.param("auto", marks=pytest.mark.mpi), "sparse"])
def test_example(method):
    result = hinf_norm(EXAMPLE, method=method)
    assert result.norm == pytest.approx(NORM, abs=5e-11)
    assert result.frequency == pytest.approx(FREQUENCY, abs=1e-6)
    assert result.stable and result.certified


@pytest.mark.parametrize(
    ("N", "predictor", "predicted"),
    [
        (5, "criss-cross", 1.02734),
        (9, "criss-cross", 1.15844),
        (10, "criss-cross", 1.16792),
        (15, "criss-cross", 1.16954),
        (10, "bisection", 1.16792),
    ],
)
def test_prediction_depends_on_N_and_the_norm_does_not(N, predictor, predicted):
    result = hinf_norm(EXAMPLE, N=N, predictor=predictor)
    assert result.predicted == pytest.approx(predicted, abs=6e-6)
    assert result.norm == pytest.approx(NORM, abs=5e-11)
    assert result.certified


def test_cutoff_frequencies():
    assert [cutoff_frequency(N) for N in (8, 15, 30)] == pytest.approx([11.1, 23.35, 51.05], abs=0.06)
    assert [N_for_cutoff(frequency) for frequency in (0.1, 11, 11.2, 23.3, 51.1)] == [1, 8, 9, 15, 31]
    assert hinf_norm(EXAMPLE, cutoff=23).N == 15


@pytest.mark.parametrize("start", [Peak(1.1679, 12.2), Peak(1.1584, 12.5)])
def test_gauss_newton_corrects_a_prediction(system, start):
    assert gauss_newton(system, start) == pytest.approx((NORM, FREQUENCY), rel=5e-8)


def test_operator_has_the_eigenvalues_of_the_one_printed(system):
    """Equation (3.2), with all 2n states on the whole mesh."""
    mesh, pencil = symmetric_mesh(6), hamiltonian(system, 1.0)
    printed = np.kron(mesh.differentiation, np.eye(6))
    printed[:6] = sum(np.kron(mesh.interpolation(t), M) for t, M in [(0.0, pencil.M0), *pencil.terms])
    ours, theirs = pencil.eigenvalues(mesh), np.linalg.eigvals(printed)
    assert np.abs(ours[:, None] - theirs).min(axis=1).max() < 1e-5


def test_horizontal_and_vertical_searches_agree(system):
    """Theorem 3.5: above the second singular value, the level is the gain at each imaginary eigenvalue."""
    mesh = symmetric_mesh(10)
    eigenvalues = hamiltonian(system, 1.1).eigenvalues(mesh)
    crossings = eigenvalues[(abs(eigenvalues.real) < 1e-8) & (eigenvalues.imag > 0)].imag
    assert len(crossings) >= 2
    assert [discrete_gain(system, mesh, frequency) for frequency in crossings] == pytest.approx([1.1] * len(crossings))
