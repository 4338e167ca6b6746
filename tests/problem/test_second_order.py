import csv

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from file_writers import WRITERS
from mpi4py import MPI
from riccati_reference import dense

import parric
from parric.problem.build import build_problem

N = 5
RNG = np.random.default_rng(0)
M, K, DAMPING = (np.eye(N) + 0.1 * RNG.random((N, N)) for _ in range(3))
B, CP, CV = RNG.random((N, 2)), RNG.random((3, N)), RNG.random((3, N))
BASE = {"M": M, "K": K, "B": B}


def assert_first_order(problem, damping, Cp=CP, Cv=0 * CV):
    whole, I = problem.rows.allgather, np.eye(N)
    np.testing.assert_allclose(dense(whole(problem.A)), np.block([[0 * I, I], [-K, -damping]]), rtol=1e-14)
    np.testing.assert_allclose(dense(whole(problem.E)), np.block([[I, 0 * I], [0 * I, M]]), rtol=1e-14)
    np.testing.assert_allclose(whole(problem.B), np.vstack([0 * B, B]), rtol=1e-14)
    np.testing.assert_allclose(whole(problem.Ct).T, np.hstack([Cp, Cv]), rtol=1e-14)


@pytest.mark.mpi
def test_the_python_call():
    D = np.ones((3, 2))
    problem = parric.second_order(sp.csr_matrix(M), K, B, CP, Cv=CV, D=D, damping=DAMPING, rayleigh=[2, 3])
    assert_first_order(problem, DAMPING + 2 * M + 3 * K, Cv=CV)
    assert (problem.D == D).all()
    assert_first_order(parric.second_order(M, K, B, Cv=CV), 0 * M, 0 * CP, CV)


@pytest.mark.parametrize("name", ["damping", "D", "E"])
@pytest.mark.parametrize("form", WRITERS)
def test_every_file_format(tmp_path, form, name):
    assert_first_order(parric.load(WRITERS[form](tmp_path, BASE | {name: DAMPING, "C": CP})), DAMPING)


@pytest.mark.mpi
def test_toml_adds_and_replaces_the_damping(shared_tmp, comm):
    if comm.rank == 0:
        scipy.io.savemat(shared_tmp / "beam.mat", {"model": BASE | {"Cp": CP, "D": DAMPING}, "Z": 2 * DAMPING})
        (shared_tmp / "added.toml").write_text('[matrices]\nfile = "beam.mat"\nrayleigh = [0.5, 0]')
        (shared_tmp / "replaced.toml").write_text('[matrices]\nfile = "beam.mat"\ndamping = "Z"')
    comm.barrier()
    assert_first_order(parric.load(shared_tmp / "added.toml"), DAMPING + M / 2)
    assert_first_order(parric.load(shared_tmp / "replaced.toml"), 2 * DAMPING)


def test_a_file_with_an_a_stays_first_order(tmp_path):
    scipy.io.savemat(tmp_path / "workspace.mat", BASE | {"A": -K, "C": CP})
    assert parric.load(tmp_path / "workspace.mat").n == N


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"K": K[1:, 1:]}, "K is 4 by 4, but M is 5 by 5"),
        ({"K": None}, "no matrix A, nor K"),
        ({"B": B[1:]}, "B must have 5 rows"),
        ({"Cv": CV[1:]}, "each needs a row for every output"),
        ({"C": CP}, "two names"),
        ({"rayleigh": [1, 2, 3]}, "must hold alpha and beta"),
        ({"D": DAMPING, "E": DAMPING}, "only one can be the damping"),
        ({"B": M, "Cp": M, "D": DAMPING}, "could be the damping or the feedthrough"),
        ({"D": np.ones((2, 2))}, "D must be 3 by 2"),
        ({"K": K * np.nan}, "K.*NaN"),
        ({"A": K}, "has no A; beside A, the mass matrix is called E"),
    ],
)
def test_what_does_not_fit_is_named(change, message):
    with pytest.raises(parric.InputError, match=message):
        build_problem(BASE | {"Cp": CP} | change)


@pytest.mark.mpi
def test_an_undamped_structure_is_told_how_to_add_damping():
    problem = parric.second_order(np.eye(3), np.diag([1.0, 4, 9]), np.ones(3), np.ones(3))
    for call in (parric.hinf_norm, lambda p: parric.reduce(p, order=2), lambda p: parric.solve(p, equation="lyapunov")):
        with pytest.raises(parric.UnstableSystemError, match=r"0 \+- [123]j.* without damping: .*rayleigh"):
            call(problem)
    assert parric.solve(problem).stability in ("proved", "checked")


@pytest.mark.parametrize("name", ["LF10", "beam"])
def test_public_structures(data, name):
    with (data / "reference.csv").open() as file:
        known = {row["quantity"]: row["value"] for row in csv.DictReader(file) if row["model"] == name}
    problem = parric.load(data / f"second-order/{name}.mat", MPI.COMM_SELF)
    assert np.linalg.norm(parric.solve(problem).K) == pytest.approx(float(known["norm_K"]), rel=1e-8)
    assert parric.hinf_norm(problem).norm == pytest.approx(float(known["linf_norm"]), rel=1e-8)
    values = np.array(known["hsv_1_to_6"].split(), float)
    assert parric.reduce(problem, order=6).singular_values[:6] == pytest.approx(values, rel=1e-6)
