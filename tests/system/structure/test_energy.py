import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from fe_models import shuffled
from riccati_reference import dense

import parric
from parric.gallery import build
from parric.linalg.solvers.pencil import Pencil
from parric.problem.build import build_problem
from parric.riccati.equation import make_equation
from parric.riccati.stability.proof import proves_stability
from parric.riccati.units import scaled_equation

pytestmark = pytest.mark.mpi


def structure(rng, K, damping, n=6):
    M = np.diag(rng.uniform(1, 2, n)) + 0.1
    A, E = np.block([[0 * M, np.eye(n)], [-1e6 * K, -1e3 * damping]]), scipy.linalg.block_diag(np.eye(n), M)
    return shuffled({"A": A, "E": E, "B": np.eye(2 * n, 1, -n), "C": np.eye(1, 2 * n)})[0]


def proved_and_stable(matrices, K):
    equation = scaled_equation(make_equation(build_problem(matrices)))
    F = equation.scaling.states[:, None] * K.T[equation.rows.owned]
    with Pencil(equation.rows, equation.A, equation.E) as pencil:
        proved = proves_stability(equation, pencil.T, F, None)
    poles = scipy.linalg.eigvals(dense(matrices["A"]) - matrices["B"] @ K, dense(matrices["E"]))
    return proved, bool(poles.real.max() < -1e-9)


def test_the_proof_never_accepts_an_unstable_structure():
    rng, outcomes = np.random.default_rng(0), set()
    for trial in range(40):
        K, S, G = rng.standard_normal((3, 6, 6))
        K = K @ K.T + np.eye(6) * rng.choice([1, 1, -0.3]) + (trial % 5 == 0) * (G - G.T)
        damping = 0.02 * (S @ S.T + np.eye(6) * rng.choice([2, 2, -1])) + (trial % 2) * (G - G.T)
        matrices = structure(rng, K, damping)
        sizes = np.where(matrices["A"].diagonal() == 0, 1e6, 1e3)
        outcomes.add(proved_and_stable(matrices, 10 ** rng.uniform(-4, 1) * sizes * rng.standard_normal((1, 12))))
    assert outcomes == {(True, True), (False, True), (False, False)}


def test_gyroscopic_terms_and_damping_that_is_not_proportional():
    rng = np.random.default_rng(1)
    K, S, G = rng.standard_normal((3, 6, 6))
    matrices = structure(rng, K @ K.T + np.eye(6), 0.01 * (S @ S.T + np.eye(6)) + G - G.T)
    assert proved_and_stable(matrices, np.zeros((1, 12))) == (True, True)


def test_a_free_body_is_left_to_the_search():
    K = sp.diags([-1.0, 2, -1], [-1, 0, 1], (30, 30)).tolil()
    K[0, 0] = K[-1, -1] = 1
    problem = parric.second_order(sp.eye(30), K, np.eye(30, 1), np.eye(1, 30, 29), rayleigh=[0.3, 0])
    assert parric.solve(problem, method="cfqadi").stability == "checked"
    with pytest.raises(parric.UnstableSystemError, match=r"eigenvalue 0$"):
        parric.solve(problem, method="cfqadi", equation="lyapunov")


def test_the_closed_loop_of_a_long_chain(comm):
    assert parric.solve(build("mass-spring", {"masses": 5000, "damping": 0.3}, comm)).stability == "proved"
