import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from dense_cases import abscissa, backward_error, orthogonal, random_system, relative_error

from parric.errors import InputError, NoStabilizingSolutionError, NotConvergedError
from parric.problem.build import build_problem
from parric.riccati.dense import distributed
from parric.riccati.equation import make_equation
from parric.riccati.options import Options

pytestmark = pytest.mark.mpi

CAREX = ["1_1", "1_2", "1_3", "1_4", "1_5", "1_6", "2_1", "2_2", "2_3", "2_4", "2_5", "2_6", "2_7", "2_8"]
CAREX += ["3_1", "3_2", "4_1", "4_2", "4_3"]
CAREX_ERRORS = dict.fromkeys(["1_1", "1_2", "2_3", "3_2"], 1e-14) | {
    "2_1": 2e-12,
    "2_4": 1e-9,
    "2_5": 1e-7,
    "2_6": 1e-12,
}


def solve(matrices, method="auto", **options):
    options = Options(**options)
    equation = make_equation(build_problem(matrices), options.equation, options.dual, options.gamma)
    return distributed.solve_on_root(equation, options, method).gathered()


def stored(solution):
    return solution.Z @ solution.Z.T if solution.L is None else solution.L @ solution.D @ solution.L.T


@pytest.mark.parametrize("method", ["qadi", "sign"])
@pytest.mark.parametrize("name", CAREX)
def test_carex(data, name, method):
    matrices = dict(np.load(data / f"carex/carex_{name}.npz"))
    exact = matrices.pop("X", None)
    solution = solve(matrices, method)
    A, B, Q, R = (matrices[letter].astype(float) for letter in "ABQR")
    G = B @ np.linalg.solve(R, B.T)
    assert solution.converged
    assert (solution.stability == "marginal") == (name == "2_5")
    assert abscissa(solution.X, A, G) < (1e-7 if name == "2_5" else 0)
    # In 2.2 the R has condition 4e8, which this check itself suffers from.
    assert backward_error(solution.X, A, G, Q) < (1e-7 if name == "2_2" else 1e-13)
    assert relative_error(stored(solution), solution.X) < 1e-14
    if exact is not None:
        assert relative_error(solution.X, exact) <= CAREX_ERRORS[name]


@pytest.mark.parametrize("dual", [False, True])
@pytest.mark.parametrize("kind", ["lqr", "bounded-real", "positive-real"])
@pytest.mark.parametrize("n", [2, 50])
def test_every_equation_agrees_with_scipy(kind, dual, n):
    A, B, C, E = random_system(n, 2, 2)
    D = np.array([[0.9, 0.3], [-0.1, 0.7]])
    Q, R, S = np.array([[2.0, 1], [1, -1]]), np.array([[3.0, 1], [1, 2]]), 0.1 * np.ones((n, 2)) / n
    matrices = {"A": scipy.sparse.csr_matrix(A), "B": B, "C": C, "D": D, "E": E}
    if dual:
        A, B, C, D, E = A.T, C.T, B.T, D.T, E.T
    if kind == "lqr":
        matrices |= {"Q": Q, "R": R, "S": S}
    elif kind == "bounded-real":
        Q, R, S = np.eye(2), D.T @ D - 4 * np.eye(2), C.T @ D
    else:
        Q, R, S = np.zeros((2, 2)), -(D + D.T), -C.T
    solution = solve(matrices, equation=kind, dual=dual, gamma=2.0 if kind == "bounded-real" else None)
    X = scipy.linalg.solve_continuous_are(A, B, C.T @ Q @ C, R, e=E, s=S, balanced=False)
    assert relative_error(solution.X, X) < 1e-11
    assert relative_error(stored(solution), X) < 1e-11
    assert relative_error(solution.K, np.linalg.solve(R, (E.T @ X @ B + S).T)) < 1e-11
    assert (solution.Z is None) == (kind == "lqr")
    assert solution.residual < 1e-13


def test_whole_Q_and_G_give_no_feedback():
    A, B, C, _ = random_system(9, 2, 3)
    solution = solve({"A": A, "G": B @ B.T, "Q": C.T @ C})
    assert solution.K is None
    assert backward_error(stored(solution), A, B @ B.T, C.T @ C) < 1e-14


def test_the_factor_has_the_numerical_rank():
    A, B, C, _ = random_system(150, 1, 2)
    solution = solve({"A": A, "B": B, "C": C}, equation="lyapunov")
    values = np.linalg.eigvalsh(solution.X)
    assert np.sum(values > 1e-14 * values[-1]) <= solution.rank <= np.sum(values > 1e-16 * values[-1]) + 2
    assert solve({"A": A, "B": B, "C": 0 * C}).rank == 0


def test_feedback_only():
    A, B, C, _ = random_system(9, 2, 3)
    solution = solve({"A": A, "B": B, "C": C}, feedback_only=True)
    assert solution.Z is None and solution.X is None
    assert relative_error(solution.K, B.T @ scipy.linalg.solve_continuous_are(A, B, C.T @ C, np.eye(2))) < 1e-12


@pytest.mark.parametrize("n", [12, 120])
def test_a_cross_term_that_cancels_the_constant_term(n):
    A, B, C, _ = random_system(n, 2, 2)
    D = 3 * orthogonal(2) + 0.1
    solution = solve({"A": A, "B": B, "C": C, "S": C.T @ D, "R": D.T @ D})
    assert np.abs(solution.X).max() < 1e-15
    assert solution.residual < 1e-14
    assert relative_error(solution.K, np.linalg.solve(D, C)) < 1e-14


@pytest.mark.parametrize("shifts", ["single", "-1,-3+2j"])
@pytest.mark.parametrize("n", [30, 130])
def test_every_rank_gets_the_partial_result_with_its_true_residual(n, shifts):
    A, B, C, E = random_system(n, 2, 3)
    with pytest.raises(NotConvergedError) as raised:
        solve({"A": A, "B": B, "C": C, "E": E}, "qadi", max_steps=1, shifts=shifts)
    partial = raised.value.result.gathered()
    XE = stored(partial) @ E
    left_side = A.T @ XE + XE.T @ A + C.T @ C - XE.T @ B @ B.T @ XE
    assert (partial.converged, partial.steps) == (False, 1)
    assert partial.residual == pytest.approx(np.linalg.norm(left_side, 2) / np.linalg.norm(C, 2) ** 2, rel=1e-3)


def test_every_rank_gets_the_reason():
    with pytest.raises(NoStabilizingSolutionError, match=r"eigenvalue 1$") as raised:
        solve({"A": np.diag([1.0, -1.0]), "B": [[0.0], [1.0]], "C": [[1.0, 1.0]]})
    assert not raised.value.result.converged


def test_only_rank_0_solves(comm, monkeypatch):
    calls, solve_dense = [], distributed.solve_dense
    monkeypatch.setattr(distributed, "solve_dense", lambda *a, **k: calls.append(comm.rank) or solve_dense(*a, **k))
    solve({"A": -np.eye(4), "B": np.eye(4), "C": np.eye(4)})
    assert comm.allreduce(calls) == [0]


def test_a_large_problem_is_refused_with_the_memory_it_would_need():
    n = 300_000
    with pytest.raises(InputError, match=r"would need 72,000\.0 GB"):
        solve({"A": -scipy.sparse.identity(n, format="csr"), "B": np.ones((n, 1)), "C": np.ones((1, n))}, "sign")
