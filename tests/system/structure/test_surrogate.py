import csv

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from mpi4py import MPI
from structures import FORMS, Structure, beam, random_structure, spinning, with_dampers

import parric
from parric.io.reduced import read_reduced


def response(model, frequencies):
    if model.M is not None:
        return Structure(model.M, model.damping, model.K, model.B, model.Cp, model.Cv).response(frequencies)
    I = np.eye(model.order)
    return np.array([model.C @ np.linalg.solve(s * I - model.A, model.B) for s in 1j * frequencies])


def error_of(model, structure):
    grid = np.union1d(structure.grid(), model.response.frequency[model.response.error.argmax()])
    return np.linalg.norm(structure.response(grid) - response(model, grid), 2, axis=(1, 2)).max()


def check_random(seed):
    structure = random_structure(seed)
    matrices, norm = structure.first_order(FORMS[seed % 5], seed)[0], structure.norm()
    result = parric.hinf_norm(**matrices, method="projection")
    assert result.certified and result.norm >= norm * (1 - 1e-7)
    if result.frequency < np.inf:
        attained = np.linalg.norm(structure.response(np.array([result.frequency]))[0], 2)
        assert result.norm == pytest.approx(attained, rel=1e-7)
    # With a loose tolerance, the bound on the projection's own error is most of the model's.
    for options in ({"order": 6}, {"order": 1000, "tol": 1e-2}, {"order": 4, "structure": "second-order"}):
        model = parric.reduce(**matrices, **options, method="projection")
        assert error_of(model, structure) <= model.error_bound + 1e-9 * norm


@pytest.mark.parametrize("seed", [0, 1, pytest.param(2, marks=pytest.mark.mpi), 3, 29])
def test_random_structures(seed):
    check_random(seed)


@pytest.mark.parametrize(
    "structure",
    [
        pytest.param(beam, marks=pytest.mark.mpi, id="rayleigh"),
        pytest.param(lambda: with_dampers(beam(velocities=1e-4)), marks=pytest.mark.slow, id="dampers"),
    ],
)
def test_a_steel_beam(structure):
    structure = structure()
    matrices, values = structure.first_order()[0], structure.hankel_values()
    model, result = parric.reduce(**matrices, order=12), parric.hinf_norm(**matrices)
    assert (model.method, model.stability, result.method, result.stability) == ("projection", "proved") * 2
    assert model.singular_values[:12] == pytest.approx(values[:12], rel=1e-3, abs=1e-6 * values[0])
    assert model.measured_error <= 1.05 * error_of(model, structure) <= 1.05 * model.error_bound
    assert model.error_bound <= 1.2 * 2 * values[12:60].sum()
    assert result.certified and result.norm == pytest.approx(structure.norm(), rel=1e-8)
    poles = np.linalg.eigvals(structure.modal()[0])
    assert abs(result.roots[:, None] / poles - 1).min(axis=1).max() < 1e-6
    assert result.roots[0].real == pytest.approx(poles.real.max(), rel=1e-6)


@pytest.mark.mpi
@pytest.mark.parametrize("kind", ["lqg", "bounded-real", "positive-real"])
def test_the_other_kinds(kind):
    structure = beam(4)
    structure = structure._replace(Cp=0 * structure.Cp, Cv=300 * structure.B.T)
    options = {
        "kind": kind,
        "order": 8,
        "D": 0.5 * np.eye(2),
        "gamma": 1 + 2 * structure.norm() if "bounded" in kind else None,
    }
    found, dense = (
        parric.reduce(**structure.first_order()[0], **options, method=each) for each in ("projection", "qadi")
    )
    assert found.method == "projection" and found.singular_values[:8] == pytest.approx(
        dense.singular_values[:8], rel=1e-4
    )
    assert dense.measured_error <= found.error_bound <= 1.1 * dense.error_bound


@pytest.mark.mpi
def test_samples_are_those_of_the_full_model():
    model = parric.reduce(**beam().first_order()[0], order=8, samples=3)
    gains = np.linalg.norm(beam().response(model.measured.frequency), 2, axis=(1, 2))
    assert 3 <= len(gains) <= 4 and model.measured.full == pytest.approx(gains, rel=1e-7)


@pytest.mark.mpi
def test_a_step_limit_saves_what_was_reached():
    with pytest.raises(parric.NotConvergedError, match="after 2 steps") as caught:
        parric.reduce(**beam().first_order()[0], order=8, max_steps=2)
    assert not caught.value.result.converged and caught.value.result.error_bound == np.inf


@pytest.mark.parametrize("suffix", [pytest.param("h5", marks=pytest.mark.mpi), "mat"])
def test_a_second_order_model_is_a_problem_again(shared_tmp, suffix):
    structure, path = with_dampers(beam(velocities=1e-4)), shared_tmp / f"model.{suffix}"
    model = parric.reduce(**structure.first_order("mass")[0], structure="second-order", error_bound=1e-7)
    assert model.A is None and model.M.shape == (model.order, model.order) and model.order <= 12
    for matrix in (model.M, model.damping, model.K):
        assert np.array_equal(matrix, matrix.T) and np.linalg.eigvalsh(matrix)[0] > 0
    assert model.measured_error == pytest.approx(error_of(model, structure), rel=0.1)
    assert error_of(model, structure) <= model.error_bound <= min(1e-7, 1.5 * model.measured_error)
    # The unknowns are the amplitudes of modes of unit mass.
    assert np.sqrt(model.K[0, 0]) == pytest.approx(
        np.sqrt(scipy.linalg.eigvalsh(structure.K.toarray(), structure.M.toarray())[0]), rel=1e-3
    )
    model.save(path)
    assert np.array_equal(read_reduced(path).Cv, model.Cv) and read_reduced(path).A is None
    assert parric.hinf_norm(path).norm == pytest.approx(structure.norm(), abs=model.error_bound)


@pytest.mark.mpi
def test_second_order_models_by_the_general_means():
    n = 30
    K, ends = 1e4 * sp.diags([-1.0, 2, -1], [-1, 0, 1], (n, n)), np.eye(n)[[0, -1]]
    damped_at_one_end = Structure(sp.eye(n), sp.diags(100 * ends[0]), K, ends[:1].T, ends[1:], 0 * ends[1:])
    for structure, order in ((spinning(beam(4)), 8), (damped_at_one_end, 24)):
        model = parric.reduce(**structure.first_order()[0], structure="second-order", order=order)
        assert model.stable and model.order == order and error_of(model, structure) <= model.error_bound
        assert model.error_bound <= 2 * error_of(model, structure)


@pytest.mark.mpi
def test_what_a_second_order_model_cannot_be():
    structure = beam(4)
    matrices = structure.first_order()[0]
    for change, message in (
        ({"kind": "lqg"}, "of the kind balanced"),
        ({"structure": "third-order"}, "structure must be one of"),
        ({"B": np.ones_like(matrices["B"])}, "also acts on the equations that define the velocities"),
        (structure._replace(K=structure.K + 1e5 * sp.eye(108, k=4)).first_order()[0], "symmetric M and K"),
    ):
        with pytest.raises(parric.InputError, match=message):
            parric.reduce(**{"order": 4, "structure": "second-order"} | matrices | change)


def test_a_slender_beam_in_si_units(data):
    problem = parric.load(data / "cases/beam600.mat", MPI.COMM_SELF)
    A, E = problem.A.toarray(), problem.E.toarray()
    structure = Structure(E[300:, 300:], -A[300:, 300:], -A[300:, :300], problem.B[300:], *np.vsplit(problem.Ct, 2))
    structure = structure._replace(Cp=structure.Cp.T, Cv=structure.Cv.T)
    model = parric.reduce(problem, order=10)
    grid = np.append(model.response.frequency[::4], 0)
    error = np.linalg.norm(structure.response(grid) - response(model, grid), 2, axis=(1, 2)).max()
    assert model.order == 10 and error <= model.error_bound < 1e-3 * model.singular_values[0]


@pytest.mark.slow
def test_the_space_station(data):
    with (data / "reference.csv").open() as file:
        known = {row["quantity"]: row["value"] for row in csv.DictReader(file) if row["model"] == "iss12a"}
    model = parric.reduce(data / "second-order/iss12a.mat", order=6, comm=MPI.COMM_SELF)
    assert model.singular_values[:6] == pytest.approx(np.array(known["hsv_1_to_6"].split(), float), rel=1e-6)


@pytest.mark.mpi
def test_a_gyroscopic_norm_by_the_sparse_path():
    structure = spinning(beam(4, alpha=100.0, beta=1e-4))
    result = parric.hinf_norm(**structure.first_order()[0], method="sparse", max_shifts=4)
    assert result.norm == pytest.approx(structure.norm(), rel=1e-8)
