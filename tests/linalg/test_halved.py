import numpy as np
import pytest
import scipy.sparse as sp
from fe_models import in_units, shuffled, steel_beam

from parric.linalg.solvers.halved import HalvedFactorization
from parric.linalg.solvers.pencil import Pencil
from parric.problem.build import build_problem


@pytest.mark.mpi
@pytest.mark.parametrize("twisted", [False, True])
@pytest.mark.parametrize("group_size", [1, None])
def test_a_structure_is_solved_at_half_its_size(comm, group_size, twisted):
    M, K, fixed = steel_beam(4, 2)
    M, K = (part[~fixed][:, ~fixed] / abs(part).max() for part in (M, K))
    n, I, rng = 2 * M.shape[0], sp.eye(M.shape[0]), np.random.default_rng(0)
    D = 0.1 * M + twisted * (sp.triu(M, 1) - sp.tril(M, -1))
    matrices = {
        "A": sp.bmat([[None, I], [-K, -D]]),
        "E": sp.block_diag([I, M]),
        "B": np.ones((n, 1)),
        "C": np.ones((1, n)),
    }
    matrices = shuffled(in_units(matrices, *rng.uniform(0.5, 2, (2, n))) if twisted else matrices)[0]
    problem, block = build_problem(matrices), rng.standard_normal((n, 3))
    rows = problem.rows
    with Pencil(rows, problem.A, problem.E, "direct", group_size or comm.size) as pencil:
        for shift in (-0.3, -0.01 + 0.5j, -1e9):
            whole = (matrices["A"] + shift * matrices["E"]).toarray()
            for oriented, matrix in ((pencil, whole), (pencil.T, whole.T)):
                found, exact = (
                    rows.allgather(oriented.solve([shift], block[rows.owned])[0]),
                    np.linalg.solve(matrix, block),
                )
                assert np.linalg.norm(found - exact) <= 1e-10 * np.linalg.norm(exact)
        assert isinstance(pencil.solves.factorization, HalvedFactorization)
