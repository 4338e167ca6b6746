from contextlib import suppress

import numpy as np
import pytest
import scipy.sparse as sp

from parric.errors import LinearSolveError
from parric.linalg.blocks.rows import Rows
from parric.linalg.solvers.definite import OneMatrix
from parric.linalg.solvers.dissipative import Strips, decoupled, dissipation_bounds
from parric.linalg.solvers.pencil import Pencil
from parric.problem.build import as_problem
from parric.riccati.equation import make_equation
from parric.riccati.stability.proof import proves_stability

pytestmark = pytest.mark.mpi

POINTS = 120


def plate(insulated=False):
    line = sp.diags([1.0, -2.0, 1.0], [-1, 0, 1], (POINTS, POINTS)).tolil()
    if insulated:
        line[0, 0] = line[-1, -1] = -1
    return sp.kronsum(line, line, format="csr") / 3


def verdicts(A):
    """The kinds of bound that are definite, and whether A is proved stable."""
    ones = np.ones((A.shape[0], 1))
    problem, definite = as_problem(A, ones, ones.T), []
    with Pencil(problem.rows, problem.A, None) as pencil:
        for factored in dissipation_bounds(pencil):
            with suppress(LinearSolveError), factored() as solver:
                definite += [type(solver)] * solver.positive_definite
        return definite, proves_stability(make_equation(problem), pencil.T, problem.rows.zeros(0), None)


@pytest.mark.parametrize("length", [1, 4, 100])
def test_the_decoupled_matrix_is_a_lower_bound(comm, length):
    rng = np.random.default_rng(0)
    H = sp.random(30, 30, 0.2, random_state=1, data_rvs=rng.standard_normal)
    H = (H + H.T + 9 * sp.eye(30)).tocsr()
    rows = Rows.split(30, comm)
    blocks = decoupled(rows, H[rows.owned], length)
    bound = sp.block_diag(comm.allgather(blocks)).toarray()
    np.testing.assert_array_equal(bound, bound.T)
    assert np.linalg.eigvalsh(H.toarray() - bound).min() > -1e-13
    assert (blocks.tocoo().row // length == blocks.tocoo().col // length).all()
    with Strips(rows, blocks) as solver:
        assert solver.positive_definite == (np.linalg.eigvalsh(bound).min() > 0)
        right = rng.standard_normal((30, 2))
        np.testing.assert_allclose(bound @ rows.allgather(solver.solve(right[rows.owned], 1e-12)), right, atol=1e-10)


def test_strips_serve_for_a_plate_that_is_cooled_all_round():
    assert verdicts(plate()) == ([Strips, OneMatrix], True)


def test_the_whole_matrix_decides_where_a_strip_is_not_cooled():
    assert verdicts(plate(insulated=True) - sp.diags(np.eye(1, POINTS**2)[0])) == ([OneMatrix], True)


@pytest.mark.parametrize("scale", [0.1, 1.0, 7.0, 1e5])
def test_rounding_does_not_prove_an_insulated_plate_stable(scale):
    assert verdicts(scale * plate(insulated=True)) == ([], False)


def test_a_shuffled_mesh_is_not_cut_into_strips():
    order = np.random.default_rng(0).permutation(POINTS**2)
    assert verdicts(plate()[order][:, order]) == ([OneMatrix], True)
