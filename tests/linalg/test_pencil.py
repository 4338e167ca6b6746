import numpy as np
import pytest
import scipy.sparse as sp
from mpi4py import MPI

from parric.errors import InputError, LinearSolveError
from parric.linalg.blocks.rows import Rows
from parric.linalg.runtime import default_options, has_complex_scalars, has_package
from parric.linalg.solvers.factorization import Factorization
from parric.linalg.solvers.feedback import FeedbackSolves
from parric.linalg.solvers.pencil import Pencil
from parric.linalg.solvers.recipes import direct_recipes
from parric.linalg.solvers.separator import separator_size

pytestmark = pytest.mark.mpi


def matrices(n, symmetric):
    A = sp.random(n, n, min(4 / n, 1), random_state=1) - 6 * sp.eye(n)
    E = 0.1 * sp.random(n, n, min(2 / n, 1), random_state=2) + sp.eye(n)
    return ((A + A.T).tocsr(), (E + E.T).tocsr()) if symmetric else (A.tocsr(), E.tocsr())


def laplacian(points, dimensions):
    line = A = sp.diags([1.0, -2.0, 1.0], [-1, 0, 1], (points, points))
    for _ in range(dimensions - 1):
        A = sp.kronsum(A, line)
    return A.tocsr()


@pytest.mark.parametrize("n", [2, 41])
@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize("storage", ["groups of 1", "groups of 2", "one group", "dense"])
def test_shifted_solves_match_dense_ones(comm, n, symmetric, storage):
    group_size = {"groups of 2": min(2, comm.size), "one group": comm.size}.get(storage, 1)
    A, E = matrices(n, symmetric)
    rows = Rows.split(n, comm)
    block, U, V = np.random.default_rng(0).standard_normal((3, n, 3))
    mine = rows.owned
    parts = [M[mine].toarray() if storage == "dense" else M[mine] for M in (A, E)]
    with Pencil(rows, *parts, group_size=group_size) as pencil:
        for shifts in ([-1.0], [-2.0, -3 + 1j, -9.0], [-3 + 1j], [-5.0], [7.0]):
            shifts = shifts[: pencil.simultaneous_shifts]
            for view, (M, N) in ((pencil, (A, E)), (pencil.T, (A.T, E.T))):
                solutions = view.solve(shifts, block[mine], minus=(U[mine], V[mine]))
                for shift, solution in zip(shifts, solutions, strict=True):
                    expected = np.linalg.solve((M + shift * N).toarray() - U @ V.T, block)
                    np.testing.assert_allclose(rows.allgather(solution), expected, atol=1e-10)
                np.testing.assert_allclose(view.apply_A(block[mine]), (M @ block)[mine], atol=1e-13)


@pytest.mark.parametrize("shifts", [[-1.0], [-3 + 1j], [-2.0, -3 + 1j, -9.0], [-3 + 1j, -2.0]])
@pytest.mark.parametrize(
    ("solver", "rank", "gain", "columns"),
    [
        ("direct", 2, 1.0, 5),
        ("direct", 4, 1.0, 3),
        ("direct", 4, 1e9, 7),
        ("iterative", 2, 1.0, 5),
        ("iterative", 2, 1e-7, 5),
        ("iterative", 2, 1e-18, 5),
    ],
)
def test_solves_with_a_feedback_combine_to_the_dense_ones(comm, shifts, solver, rank, gain, columns):
    A, E = matrices(41, symmetric=False)
    rows, rng = Rows.split(41, comm), np.random.default_rng(0)
    V = rng.standard_normal((41, rank))
    with Pencil(rows, A[rows.owned], E[rows.owned], solver, 1 if solver == "direct" else None) as pencil:
        shifts = [complex(shift) for shift in shifts[: pencil.simultaneous_shifts]]
        solves = FeedbackSolves(pencil, V[rows.owned])
        for _ in range(2):
            block, U = rng.standard_normal((41, 3)), gain * (V + 0.1 * rng.standard_normal(V.shape))
            Y, P, YV = solves.solve(shifts, np.hstack([block, U])[rows.owned], 1e-12)
            expected = []
            for shift in shifts:
                # Bordered, so that a high gain does not swamp the matrix.
                M = np.block([[(A + shift * E).toarray(), -U / gain], [V.T, -np.eye(rank) / gain]])
                solution = np.linalg.solve(M, np.vstack([block, np.zeros((rank, 3))]))[:41]
                expected += [solution.real, solution.imag] if shift.imag else [solution.real]
            np.testing.assert_allclose(rows.allgather(Y) @ P, np.hstack(expected), atol=1e-11)
            np.testing.assert_allclose(YV, rows.allgather(Y).T @ V, atol=1e-12)
            assert Y.shape[1] == columns * len(expected)


def test_only_a_well_conditioned_shift_does_without_multigrid(comm):
    A = laplacian(30, 2)
    rows = Rows.split(900, comm)
    with Pencil(rows, A[rows.owned], None, linear_solver="iterative") as pencil:
        for shift, easy in ((A[0, 0], True), (1e-4 * A[0, 0], False), (0.1 * A[0, 0], True)):
            (x,) = pencil.solve([shift], rows.random(1), tolerance=1e-10)
            assert rows.norm(pencil.apply_A(x) + shift * x - rows.random(1)) < 2e-10 * rows.norm(rows.random(1))
            assert ("ILU" in pencil.solves.factorization.name) == easy


@pytest.mark.parametrize("shift", [-0.5, -0.5 + 0.1j])
@pytest.mark.parametrize("skew", [0.0, 0.2])
def test_iterative_solves_meet_their_tolerance(comm, shift, skew):
    A = laplacian(20, 2)
    A = (A + skew * sp.triu(A, 1) - skew * sp.tril(A, -1)).tocsr()
    rows = Rows.split(400, comm)
    block = rows.random(2)
    with Pencil(rows, A[rows.owned], None, linear_solver="iterative") as pencil:
        (solution,) = pencil.T.solve([shift], block, tolerance=1e-9)
        assert "with" in pencil.solves.factorization.name
    whole = rows.allgather(solution)
    assert np.linalg.norm(A.T @ whole + shift * whole - rows.allgather(block)) < 1e-8 * rows.norm(block)


def test_a_tiny_pivot_is_caught_and_mended(comm):
    A = sp.block_diag([[[1e-19, 1.0, 2.0], [3.0, 1e-19, 1.0], [1.0, 5.0, 1e-19]]] * 4, format="csr")
    rows = Rows.split(12, comm)
    with Pencil(rows, A[rows.owned], None) as pencil:
        (solution,) = pencil.solve([0.0], np.ones((rows.count, 1)))
    np.testing.assert_allclose(A @ rows.allgather(solution), 1, atol=1e-11)


def test_a_singular_shift_is_an_error_and_the_next_one_works(comm):
    rows = Rows.split(5, comm)
    A = sp.diags(np.arange(1.0, 6.0), format="csr")
    with Pencil(rows, A[rows.owned], None) as pencil:
        with pytest.raises(LinearSolveError):
            pencil.solve([-3.0], np.ones((rows.count, 1)))
        (solution,) = pencil.solve([-7.0], np.ones((rows.count, 1)))
    np.testing.assert_allclose(rows.allgather(solution)[:, 0], 1 / np.arange(-6.0, -1.0))


@pytest.mark.parametrize(
    ("options", "error"),
    [({"pc_type": "jacobi", "ksp_max_it": 1}, LinearSolveError), ({"pc_type": "no-such-thing"}, InputError)],
)
def test_the_users_options_win_and_their_failure_is_reported(comm, options, error):
    rows = Rows.split(400, comm)
    with default_options(options), Pencil(rows, laplacian(20, 2)[rows.owned], None) as pencil, pytest.raises(error):
        pencil.solve([-0.01], rows.random(2))


@pytest.mark.parametrize("flops_per_row", [1.0, 1e4, 1e9])
@pytest.mark.parametrize(("shift", "sign"), [(-0.1, -1), (9.0, 1), (0.5, 0)])
def test_cholesky_is_used_and_tells_definiteness(comm, flops_per_row, shift, sign):
    if comm.size > 1 and not has_package("mumps"):
        pytest.skip("this PETSc has no parallel Cholesky factorization")
    if comm.size > 1 and has_complex_scalars():
        # Complex MUMPS cannot tell, and must then claim nothing.
        sign = 0
    rows = Rows.split(100, comm)
    recipes = direct_recipes(comm.size, flops_per_row)
    with Factorization(rows, [laplacian(10, 2)[rows.owned], None], recipes, symmetric=True) as factorization:
        factorization.factor([1.0, shift])
        # Complex MUMPS does not count negative pivots, and so must claim nothing.
        blind = has_complex_scalars() and "MUMPS" in factorization.name
        assert factorization.definite_sign == (0 if blind else sign)


@pytest.mark.parametrize(("points", "dimensions", "expected"), [(500, 1, 1), (40, 2, 40), (12, 3, 108)])
def test_separator_estimate_ignores_the_numbering(comm, points, dimensions, expected):
    A = laplacian(points, dimensions)
    order = np.random.default_rng(0).permutation(A.shape[0])
    rows = Rows.split(A.shape[0], comm)
    assert 0.7 * expected <= separator_size(rows, [A[order][:, order][rows.owned]]) <= 1.3 * expected


@pytest.mark.parametrize("shift", [-0.3, -0.3 + 2j])
def test_merged_leaves_change_the_pattern_and_not_the_solution(shift):
    A = laplacian(17, 2)
    A = (A + 0.3 * sp.triu(A, 1) + sp.random(289, 289, 0.001, random_state=0)).tocsr()
    rows, block = Rows.split(289, MPI.COMM_SELF), np.random.default_rng(0).random((289, 3))
    with Factorization(rows, [A, None], direct_recipes(1, 1e4)) as factorization:
        for scale in (1, 5):
            factorization.factor([1.0, scale * shift])
            M = A + scale * shift * sp.eye(289)
            np.testing.assert_allclose(M @ factorization.solve(block), block, atol=1e-12)
            np.testing.assert_allclose(M.T @ factorization.solve(block, transposed=True), block, atol=1e-12)
        assert factorization.name == "MUMPS LU" or not has_package("mumps")
