import logging

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg
import skfem
from mpi4py import MPI
from skfem.models.poisson import laplace, mass

import parric
from parric.gallery.board import circuit_board
from parric.gallery.convection import convection_diffusion_2d, convection_diffusion_3d
from parric.linalg.blocks.operator import scaled_matrix
from parric.linalg.blocks.rows import Rows
from parric.linalg.solvers import separator
from parric.linalg.solvers.costs import ADI, SWEEP, Shape
from parric.linalg.solvers.curvature import definite_by_multigrid
from parric.linalg.solvers.pencil import Pencil
from parric.linalg.solvers.plan import chosen_plan
from parric.linalg.solvers.recipes import parallel_packages

SQUARE = Shape(10**6, 5 * 10**6, 870.0, False, True)
AMPLE = float("inf")


def test_multigrid_takes_over_on_many_ranks_and_keeps_a_fallback():
    assert not chosen_plan(SQUARE, 2, AMPLE).iterative
    plan = chosen_plan(SQUARE, 16, AMPLE)
    assert plan.iterative
    assert not plan.fallback.iterative


def test_one_oscillator_beside_a_mesh_rules_out_multigrid():
    A = convection_diffusion_2d(MPI.COMM_SELF, grid=40).A
    shapes = [
        Shape.of(Rows.split(M.shape[0], MPI.COMM_SELF), [M], False)
        for M in (A, sp.block_diag([A, [[-1, 50], [-50, -1]]], "csr"))
    ]
    assert [shape.diffusive for shape in shapes] == [True, False]


@pytest.mark.parametrize("diffusive", [True, False])
def test_more_ranks_are_never_planned_to_be_slower_or_to_take_much_more_memory(diffusive):
    shape = Shape(10**6, 5 * 10**6, 870.0, False, diffusive)
    plans = [chosen_plan(shape, 2**power, AMPLE) for power in range(7)]
    assert (np.diff([plan.seconds for plan in plans]) <= 0).all()
    assert max(plan.memory * plan.group_size * plan.group_count for plan in plans) <= 5.3 * plans[0].memory


def test_factors_that_do_not_fit_are_shared_or_given_up():
    waves = Shape(10**6, 5 * 10**6, 870.0, False, False)
    assert waves.direct_bytes(1) > 3 * SQUARE.direct_bytes(1)
    plan = chosen_plan(waves, 4, waves.direct_bytes(1))
    assert plan.group_size > 1 if parallel_packages() else plan.iterative
    last_resort = chosen_plan(waves, 4, 1e8)
    assert last_resort.fallback is None
    assert "Schwarz" in [recipe for recipe in last_resort.recipes if not recipe.needs_easy][-1].name


@pytest.mark.mpi
def test_a_pencil_moves_to_direct_solves_where_multigrid_fails(comm, caplog):
    A = convection_diffusion_2d(MPI.COMM_SELF, grid=60).A
    rows, shift = Rows.split(A.shape[0], comm), 0.4 * -A[0, 0]
    with Pencil(rows, A[rows.owned], None) as pencil, caplog.at_level(logging.INFO, "parric"):
        pencil.solves.plan = chosen_plan(Shape(10**6, 10**4, 870.0, False, True), comm.size, AMPLE)
        assert pencil.solves.plan.iterative
        (x,) = pencil.solve([shift], rows.random(1))
        assert not pencil.solves.plan.iterative
    exact = scipy.sparse.linalg.spsolve((A + shift * sp.eye(rows.n)).tocsc(), rows.allgather(rows.random(1)))
    np.testing.assert_allclose(x[:, 0], exact[rows.owned], atol=1e-8 * abs(exact).max())


@pytest.mark.mpi
@pytest.mark.parametrize("shuffle", [False, True])
@pytest.mark.parametrize(("model", "grid"), [(convection_diffusion_2d, 150), (convection_diffusion_3d, 28)])
def test_clusters_give_the_separator_of_the_whole_graph(comm, monkeypatch, model, grid, shuffle):
    A = model(MPI.COMM_SELF, grid=grid).A
    rows = Rows.split(A.shape[0], comm)
    order = np.random.default_rng(0).permutation(rows.n) if shuffle else np.arange(rows.n)
    part = A[order][:, order][rows.owned]
    monkeypatch.setattr(separator, "_CLUSTERS", 1000)
    assert separator._from_clusters(rows, part.astype(bool)) == pytest.approx(
        separator.separator_size(rows, [part]), 0.3
    )


@pytest.mark.mpi
@pytest.mark.parametrize(("share", "definite"), [(0.0, True), (0.99, True), (1.001, False), (30.0, False)])
def test_multigrid_tells_a_definite_matrix_on_an_obtuse_mesh(comm, share, definite):
    mesh = skfem.MeshTri().refined(5)
    basis = skfem.Basis(skfem.MeshTri(np.array([[1, -0.8], [0, 1]]) @ mesh.p, mesh.t), skfem.ElementTriP1())
    K, M = (form.assemble(basis)[mesh.interior_nodes()][:, mesh.interior_nodes()] for form in (laplace, mass))
    assert sp.triu(K, 1).max() > 0.1
    lowest = scipy.sparse.linalg.eigsh(K, 1, M, sigma=0, v0=np.ones(K.shape[0]))[0][0]
    rows = Rows.split(K.shape[0], comm)
    assert definite_by_multigrid(rows, (K - share * lowest * M)[rows.owned], None) == definite


@pytest.mark.mpi
def test_multigrid_solves_a_board_whose_materials_are_scaled_apart(comm):
    problem = circuit_board(comm, grid=40)
    direct, iterative = (parric.solve(problem, linear_solver=name).gathered() for name in ("direct", "iterative"))
    assert iterative.stability == "proved"
    assert np.linalg.norm(iterative.K - direct.K) <= 1e-6 * np.linalg.norm(direct.K)


def test_a_dry_run_tells_the_plan_of_another_job():
    problem = convection_diffusion_2d(MPI.COMM_SELF, grid=400)
    one, many = (parric.solve(problem, dry_run=True, ranks=ranks) for ranks in (None, 64))
    assert (one["method"], one["groups"], one["working_ranks"]) == ("cfqadi", 1, 1)
    assert "LU" in one["linear_solver"]
    assert "AMG" in many["linear_solver"]
    assert 4 < many["group_size"] == many["working_ranks"] < 64
    assert many["megabytes_per_rank"] < one["megabytes_per_rank"] / 3
    assert parric.solve(-np.eye(3), np.ones(3), np.ones(3), dry_run=True)["method"] == "dense"
    for options in ({"ranks": 2}, {"ranks": 0, "dry_run": True}, {"ranks": 2, "dry_run": True, "group_size": 3}):
        with pytest.raises(parric.InputError, match="ranks"):
            parric.solve(problem, **options)


def test_inexact_solves_leave_room_for_a_run_without_a_factor():
    problem = convection_diffusion_2d(MPI.COMM_SELF, grid=40, convection=20)
    found = parric.solve(
        problem, linear_solver="iterative", method="cfqadi", feedback_only=True, shifts=[-150, -900, -6000]
    )
    assert found.steps > 30
    assert np.linalg.norm(found.K - parric.solve(problem).K) <= 1e-6 * np.linalg.norm(found.K)


@pytest.mark.mpi
def test_multigrid_solves_with_a_column_whose_squares_underflow(comm):
    problem = convection_diffusion_2d(comm, grid=30)
    with Pencil(problem.rows, problem.A, None, "iterative") as pencil:
        (x,) = pencil.solve([-1.0], problem.B[:, :1] * [1, 1e-161, 1e-300])
    np.testing.assert_allclose(x * [1, 1e161, 1e300], x[:, [0, 0, 0]], rtol=1e-9)


def test_a_group_is_no_larger_than_its_fronts_can_use():
    small = Shape(22_500, 200_000, 150.0, False, False)
    assert all(chosen_plan(small, 64, AMPLE, "direct", work=work).group_size <= 5 for work in (ADI, SWEEP))


@pytest.mark.mpi
def test_a_scaled_matrix_is_like_diffusion_in_the_units_of_its_mesh(comm):
    problem, units = convection_diffusion_2d(comm, grid=20), 32.0 ** (np.arange(400) % 2)
    units = units[problem.rows.owned]
    scaled = scaled_matrix(problem.rows, problem.A, units, units)
    assert [Shape.of(problem.rows, [scaled], False, each).diffusive for each in (None, units)] == [False, True]
