import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from eba_cases import diffusion, factor_residual, inputs_and_outputs, mass, matrix_of, reference, relative_error

import parric
from parric.errors import InputError, NoAnswerError, NoStabilizingSolutionError, NotConvergedError
from parric.linalg.solvers.pencil import Pencil
from parric.riccati.eba import iteration, projected

pytestmark = pytest.mark.mpi
N = 120


def eba(*matrices, **options):
    return parric.solve(*matrices, method="eba", **options)


@pytest.mark.parametrize("kind", ["none", "diagonal", "definite", "nonsymmetric"])
def test_dual_and_lyapunov_equations_with_E(kind):
    A, E, (B, C) = diffusion(N), mass(N, kind), inputs_and_outputs(N)
    assert relative_error(eba(A, B, C, E=E, equation="lyapunov", tol=1e-10), reference(A, B[:, :0], C, E)) < 1e-7
    exact = reference(A.T, C.T, B.T, None if E is None else E.T)
    assert relative_error(eba(A, B, C, E=E, dual=True, tol=1e-10), exact) < 1e-7


@pytest.mark.parametrize("n", [1, 2, 5, 7])
def test_a_space_that_fills_up_gives_the_exact_solution(n):
    A, (B, C) = diffusion(n), inputs_and_outputs(n, p=4)
    solution = eba(A, B, C, tol=1e-12)
    assert solution.steps == 1
    assert relative_error(solution, reference(A, B, C)) < 1e-12


def test_an_invariant_subspace_ends_the_iteration():
    A, (B, C) = scipy.sparse.block_diag([diffusion(8), diffusion(N - 8)]), inputs_and_outputs(N, p=1)
    C[:, 8:] = 0
    solution = eba(A, B, C, tol=1e-13)
    assert solution.steps == 4
    assert relative_error(solution, reference(A, B, C)) < 1e-10


def test_no_constant_term():
    solution = eba(diffusion(N), inputs_and_outputs(N)[0], np.zeros((2, N)))
    assert (solution.converged, solution.rank, solution.steps) == (True, 0, 0)


@pytest.mark.parametrize("shifts", ["adaptive", 0])
@pytest.mark.parametrize("outputs", ["eigenvector", "near eigenvector", "derivative", "near derivative", "repeated"])
def test_dependent_and_nearly_dependent_columns(outputs, shifts):
    n = 600
    A, B, (c, noise) = n * diffusion(n, 0), np.ones((n, 1)), np.random.default_rng(0).random((2, n))
    mode = np.sin(np.pi * np.arange(1, n + 1) / (n + 1))
    others = {
        "eigenvector": [mode],
        "near eigenvector": [mode + 1e-9 * noise],
        "derivative": [A @ c / n**2],
        "near derivative": [A @ c / n**2 + 1e-11 * noise],
        "repeated": [c, 0 * c],
    }
    C = np.array([c, *others[outputs]])
    solution = eba(A, B, C, shifts=shifts, tol=1e-9, max_steps=40)
    assert factor_residual(A, B, C, None, solution.gathered().Z) < 1e-9


def test_the_residual_stays_true_with_inexact_solves(monkeypatch):
    exact = Pencil.solve

    def inexact(self, shifts, block, **options):
        return exact(self, shifts, block + 1e-9 * self.rows.random(block.shape[1]), **options)

    monkeypatch.setattr(Pencil, "solve", inexact)
    A, (B, C) = diffusion(1000, 0), inputs_and_outputs(1000, p=1)
    assert factor_residual(A, B, C, None, eba(A, B, C, tol=1e-10, max_steps=40).gathered().Z) < 1e-10


@pytest.mark.parametrize("gap", [0, 1e-13, 1e-9, 1e-6])
@pytest.mark.parametrize("drift", [0, 0.01])
def test_a_singular_A_with_the_pole_at_zero(gap, drift):
    A, (B, C) = diffusion(N, drift), inputs_and_outputs(N)
    A = A - scipy.sparse.diags(A @ np.ones(N) + gap)
    solution = eba(A, B, C, shifts=0, tol=1e-10)
    assert gap > 1e-9 or solution.history.shift[-1].real < 0
    assert solution.steps < 20
    assert relative_error(solution, reference(A, B, C)) < 1e-7


def test_a_pole_on_an_unstable_eigenvalue_moves():
    A, (B, C) = scipy.sparse.diags(np.r_[2.0, -np.arange(1.0, N)]), inputs_and_outputs(N)
    solution = eba(A, B, C, shifts=-2, tol=1e-10)
    assert solution.history.shift[0] != -2
    assert relative_error(solution, reference(A, B, C)) < 1e-7


def test_a_projected_equation_without_a_stabilizing_solution_is_passed_over():
    # The eigenvalues are -1, -2 and -3. On the first space, that of two states, A is unstable and B is zero.
    A, B, C = np.array([[1.0, 0, 1], [1, 0, 0], [-18, -6, -7]]), np.eye(3)[:, 2:], np.eye(3)[:1]
    solution = eba(scipy.sparse.csr_matrix(A), B, C, shifts=0)
    assert solution.history.residual == pytest.approx([1, 0])
    assert relative_error(solution, reference(A, B, C)) < 1e-11


@pytest.mark.parametrize("equation", ["bounded-real", "positive-real"])
@pytest.mark.parametrize("resonance", [False, True])
def test_the_edge_of_solvability(equation, resonance):
    n = 2000
    A, B = n * diffusion(n, 0), np.ones((n, 1)) / np.sqrt(n)
    frequencies = np.zeros(1)
    if resonance:
        A = scipy.sparse.block_diag([[[-1, 30], [-30, -1]], A]).tocsr()
        B, frequencies = np.vstack([[[2], [0]], B]), np.linspace(29.9, 30.1, 21)
    shifted = (1j * w * scipy.sparse.identity(len(B)) - A for w in frequencies)
    response = np.array([B[:, 0] @ scipy.sparse.linalg.spsolve(M.tocsc(), B + 0j) for M in shifted])

    def solve(margin):
        if equation == "bounded-real":
            return eba(A, B, B.T, equation=equation, gamma=margin * abs(response).max())
        return eba(A, B, -B.T, D=[[margin * response.real.max()]], equation=equation)

    assert solve(1.01).converged
    with pytest.raises(NoStabilizingSolutionError) as failure:
        solve(0.99)
    assert failure.value.result.steps < 25


def test_an_unstable_mode_that_no_input_reaches():
    A, (B, C) = scipy.sparse.block_diag([[[1.0]], diffusion(999)]), inputs_and_outputs(1000, p=1)
    B[0] = 0
    with pytest.raises(NoStabilizingSolutionError, match="eigenvalue 1") as failure:
        eba(A, B, C)
    assert failure.value.result.steps < 100


def test_the_basis_is_bounded(monkeypatch):
    monkeypatch.setattr(iteration, "memory_per_rank", lambda comm: 32 * 20 * N / comm.size)
    with pytest.raises(NotConvergedError, match="limit of 20 columns") as failure:
        eba(diffusion(N), *inputs_and_outputs(N))
    assert 0 < failure.value.result.rank <= 20
    assert failure.value.result.residual < 1


def test_failing_projections_end_the_run(monkeypatch):
    def fail(self, last):
        raise NotConvergedError("on purpose")

    monkeypatch.setattr(projected.Projected, "solve", fail)
    monkeypatch.setattr(iteration, "_COLUMNS_WITHOUT_SOLUTION", 30)
    with pytest.raises(NoAnswerError, match="were not solved: on purpose") as failure:
        eba(diffusion(N), *inputs_and_outputs(N))
    assert not matrix_of(failure.value.result).any()


def test_a_tolerance_below_rounding_ends_soon():
    with pytest.raises(NotConvergedError, match="rounding") as failure:
        eba(diffusion(1000), *inputs_and_outputs(1000, p=1), tol=1e-17)
    assert failure.value.result.steps < 100
    assert failure.value.result.residual < 1e-11


@pytest.mark.parametrize("shifts", [1, "-1,-2", "-1+2j", "nan", "-inf", "low"])
def test_bad_poles(shifts):
    with pytest.raises(InputError, match="real number <= 0"):
        eba(diffusion(5), *inputs_and_outputs(5), shifts=shifts)
