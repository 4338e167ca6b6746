import csv

import numpy as np
import pytest
import scipy.io
import scipy.sparse.linalg
from descriptors import grid
from fe_models import shuffled, without
from launch import parric as run
from launch import summary
from mpi4py import MPI

import parric


def run_json(*arguments, ranks=1):
    return summary(run(*arguments, "--json", ranks=ranks))


def known(data, name, quantity, variant=""):
    with (data / "reference.csv").open() as file:
        (row,) = (row for row in csv.DictReader(file) if [*row.values()][:3] == [name, variant, quantity])
    return np.array(row["value"].split(), float).squeeze()


def system(path):
    file = scipy.io.loadmat(path)
    B, C = (scipy.sparse.csr_matrix(file.get(name, file["B"].T)).toarray() for name in "BC")
    return shuffled({"A": file["A"], "E": file["E"], "B": B, "C": C})[0]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bips98_606", "nse_re500"])
def test_unstable_models_need_no_start(data, name):
    solution = parric.solve(**system(data / f"descriptor/{name}.mat"), comm=MPI.COMM_SELF)
    assert solution.stability == "checked"
    assert np.linalg.norm(solution.K, 2) == pytest.approx(known(data, name, "norm_K"), rel=1e-7)


@pytest.mark.mpi
def test_index_3(data):
    matrices, name = system(data / "descriptor/msd_index3_600.mat"), "msd_index3_600"
    Z = parric.solve(**matrices).gathered().Z
    assert np.sum((Z.T @ matrices["B"]) ** 2) == pytest.approx(known(data, name, "trace_BXB"), rel=1e-7)
    assert parric.reduce(**matrices, order=8).singular_values[:6] == pytest.approx(
        known(data, name, "hsv_1_to_6"), rel=1e-6
    )
    assert parric.hinf_norm(**matrices).norm == pytest.approx(known(data, name, "linf_norm"), rel=1e-8)


def test_a_circuit_whose_resonance_double_precision_misses(data):
    matrices = system(data / "descriptor/peec.mat")
    result = parric.hinf_norm(**matrices, comm=MPI.COMM_SELF)
    A, E = (matrices[name].toarray().astype(np.longdouble) for name in "AE")
    solver = scipy.sparse.linalg.splu((1j * result.frequency * matrices["E"] - matrices["A"]).tocsc())
    x = np.zeros((len(A), 1), np.clongdouble)
    for _ in range(6):
        x += solver.solve((matrices["B"] + A @ x - 1j * np.longdouble(result.frequency) * (E @ x)).astype(complex))
    assert result.certified and result.norm == pytest.approx(float(abs(matrices["C"] @ x).item()), rel=1e-6)
    assert result.norm == pytest.approx(0.35261, abs=5e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "exact"),
    [
        ("descriptor/peec.mat", [0.1763211152, 0.1763210926, 0.0994193375, 0.0994193120, 0.0896735816, 0.0896735145]),
        ("models/MNA_1.mat", np.repeat([44025.94174, 40645.38365, 20300.91837], 2)),
    ],
)
def test_hankel_values_of_circuits_match_those_in_256_bits(data, file, exact):
    """From scripts/reproduce/circuit_hankel_values.py. Those of reference.csv have only two or three right digits."""
    assert parric.reduce(**system(data / file), order=10).singular_values[:6] == pytest.approx(exact, rel=1e-5)


def test_a_rod_with_its_fixed_nodes(data):
    matrices = system(data / "cases/rod_zero_rows.mat")
    fixed = matrices["E"].diagonal() == 0
    found, expected = (parric.solve(**each, comm=MPI.COMM_SELF).K for each in (matrices, without(matrices, fixed)))
    assert found[:, ~fixed] == pytest.approx(expected, rel=1e-9) and not found[:, fixed].any()


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [["--method", "qadi"], ["--method", "cfqadi"], ["--method", "cfqadi", "--feedback-only"]]
)
def test_the_commands(tmp_path, options):
    problem, result = tmp_path / "grid.mat", tmp_path / "result.h5"
    scipy.io.savemat(problem, grid(lift=0.5))
    assert run_json("solve", problem, "-o", result, *options, ranks=2)["structure"] == "index 1"
    assert run_json("verify", problem, result)["verified"]
    if "qadi" in options:
        assert run_json("info", problem)["finite_eigenvalues"] == 60
