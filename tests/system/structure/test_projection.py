import numpy as np
import pytest
import scipy.sparse as sp
from fe_models import in_units, random_units, steel_beam
from riccati_reference import distance, factored_residual, general_form, stabilizing_solution
from structures import FORMS, Structure, beam, spinning, with_dampers

import parric
from parric.gallery import build

pytestmark = pytest.mark.mpi
# An LQR that moves the low modes well beyond their own damping.
WEIGHT = 1e5


def dense_feedback(structure, R=None):
    """For the state [q; q'], with the outputs times WEIGHT."""
    A, B, C, to_modes = structure.modal()
    R = np.eye(B.shape[1]) if R is None else R
    size = np.linalg.norm(WEIGHT * C) / np.linalg.norm(B)
    X = size * stabilizing_solution(general_form(A, B * np.sqrt(size), WEIGHT * C / np.sqrt(size), R=R))
    return np.linalg.solve(R, B.T @ X) @ to_modes


def solved(matrices, **options):
    return parric.solve(**matrices | {"C": WEIGHT * matrices["C"]}, **{"method": "projection"} | options).gathered()


@pytest.fixture(scope="module")
def lumped():
    structure = beam(4, lumped=True, velocities=1e-4)
    return structure, dense_feedback(structure)


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_feedback_and_a_proof(lumped, form):
    structure, K = lumped
    matrices, order = structure.first_order(form)
    solution = solved(matrices)
    assert solution.stability == "proved" and distance(solution.K, K[:, order]) < 1e-6
    assert factored_residual(*(matrices[name] for name in "AEB"), WEIGHT * matrices["C"], solution.Z) < 2e-8


@pytest.mark.parametrize("form", FORMS)
def test_the_dual_is_proved_too(lumped, form):
    matrices, order = lumped[0].first_order(form)
    solution = parric.solve(**matrices, dual=True, method="projection").gathered()
    A, B, C, to_modes = lumped[0].modal()
    size, factor = np.linalg.norm(B) / np.linalg.norm(C), to_modes[:, order] @ solution.Z
    Y = size * stabilizing_solution(general_form(A, B / np.sqrt(size), C * np.sqrt(size), dual=True))
    assert solution.stability == "proved" and distance(factor @ factor.T, Y) < 1e-6


def test_equations_and_states_in_any_units(lumped):
    structure, K = lumped
    matrices, order = structure.first_order()
    left, right = random_units(len(order)) ** 0.5
    assert distance(solved(in_units(matrices, left, right)).K / right, K[:, order]) < 1e-6


@pytest.mark.parametrize(
    ("structure", "verdict"),
    [
        (lambda: with_dampers(beam(4)), "proved"),
        (lambda: spinning(beam(4)), "proved"),
        (lambda: beam(4)._replace(K=beam(4).K + 1e5 * sp.eye(108, k=4)), "checked"),
        (lambda: beam(4)._replace(K=beam(4).K - 2e6 * beam(4).M), "checked"),
    ],
    ids=["dampers", "gyroscopic", "follower", "buckled"],
)
def test_beyond_rayleigh_damping(structure, verdict):
    matrices, order = structure().first_order()
    R = np.diag([1.0, 3.0])
    solution = solved(matrices, R=R)
    assert solution.stability == verdict and distance(solution.K, dense_feedback(structure(), R)[:, order]) < 1e-6


def test_a_free_rod():
    n = 210
    K = sp.diags([-1.0, 2, -1], [-1, 0, 1], (n, n)).tolil()
    K[0, 0] = K[-1, -1] = 1
    rod = Structure(sp.eye(n), 1e3 * K, 1e8 * K, np.eye(n, 1), np.eye(1, n, n - 1), np.zeros((1, n)))
    matrices, order = rod.first_order()
    solution = solved(matrices, method="auto")
    assert solution.method == "projection" and solution.stability == "checked"
    assert distance(solution.K, dense_feedback(rod)[:, order]) < 1e-6


def test_a_cross_term_and_a_start():
    structure = beam(4, velocities=1e-3)
    matrices, _ = structure.first_order()
    options = {"equation": "bounded-real", "gamma": 1.2 * structure.norm(), "D": 0.1 * structure.norm() * np.eye(2)}
    found, expected = (parric.solve(**matrices, **options, method=each).gathered() for each in ("projection", "qadi"))
    assert distance(found.K, expected.K) < 1e-6
    with pytest.raises(parric.NoAnswerError):
        parric.solve(**matrices, **options | {"gamma": 0.5 * structure.norm()}, method="projection")
    K = solved(matrices).K
    assert distance(solved(matrices, K0=2 * K).K, K) < 1e-6


def test_a_penalty_in_place_of_the_clamp():
    M, K, fixed = steel_beam(4, 2)
    clamped, free = beam(4), np.eye(len(fixed))[:, ~fixed]
    K = K + sp.diags(1e30 * fixed)
    matrices, order = Structure(
        M, 5 * M + 1e-5 * K, K, free @ clamped.B, clamped.Cp @ free.T, 0 * clamped.Cp @ free.T
    ).first_order()
    found = solved(matrices).K[:, np.argsort(order)]
    assert distance(found[:, np.tile(~fixed, 2)], dense_feedback(clamped)) < 1e-6


def test_a_stop_after_every_fifth_step_and_on_other_ranks(shared_tmp, comm, lumped):
    from mpi4py import MPI

    structure, K = lumped
    (matrices, order), path = structure.first_order(), shared_tmp / "checkpoint.h5"
    for steps, ranks in ((5, comm), (10, MPI.COMM_SELF), (15, comm)):
        if ranks is comm or comm.rank == 0:
            with pytest.raises(parric.NotConvergedError, match=f"after {steps} steps"):
                solved(matrices, checkpoint=path, max_steps=steps, comm=ranks)
        comm.barrier()
    resumed = solved(matrices, checkpoint=path, method="auto")
    assert resumed.method == "projection" and abs(resumed.steps - solved(matrices).steps) <= 5
    assert distance(resumed.K, K[:, order]) < 1e-6
    assert solved(matrices, checkpoint=path).steps == resumed.steps


def test_auto_takes_it_for_a_mesh_and_not_for_a_ringing_chain(comm):
    solution = parric.solve(build("cantilever", {"along": 10, "across": 2}, comm), feedback_only=True)
    assert (solution.method, solution.stability, solution.Z) == ("projection", "proved", None)
    assert parric.solve(build("mass-spring", {"masses": 300}, comm)).method == "cfqadi"


def test_another_system_is_refused(comm):
    problem = build("rlc-line", {"sections": 20}, comm)
    for call in (parric.solve, parric.hinf_norm, lambda *given, **options: parric.reduce(*given, order=2, **options)):
        with pytest.raises(parric.InputError, match=r"the method projection .* a structure"):
            call(problem, method="projection")
    with pytest.raises(parric.InputError, match="needs a structure"):
        parric.reduce(problem, order=2, structure="second-order")
