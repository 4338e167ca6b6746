"""The same system in other units, or with penalty rows, has the same answers."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from fe_models import in_units, random_units, rod, shuffled, steel_beam, steel_bracket, with_penalty, without
from launch import parric as run
from launch import summary
from mpi4py import MPI
from riccati_reference import dense, distance, factored_residual, feedback, general_form, stabilizing_solution

import parric
from parric.gallery import build
from parric.problem.build import build_problem
from parric.system import balancing
from parric.system.balancing import scaling_of


@pytest.fixture(scope="module")
def bracket():
    matrices, fixed = steel_bracket()
    plain = shuffled(without(matrices, fixed))[0]
    form = general_form(**plain)
    X = stabilizing_solution(form)
    A, E, B, C = (dense(plain[name]) for name in "AEBC")
    F, G = np.linalg.solve(E, A), np.linalg.solve(E, B)
    P, Q = scipy.linalg.solve_continuous_lyapunov(F, -G @ G.T), scipy.linalg.solve_continuous_lyapunov(F.T, -C.T @ C)
    values = np.sqrt(np.sort(abs(np.linalg.eigvals(P @ Q)))[::-1])
    return plain, feedback(form, X), np.linalg.norm(C @ np.linalg.solve(A, B), 2), values


@pytest.mark.mpi
@pytest.mark.parametrize("method", ["cfqadi", "eba", "qadi"])
@pytest.mark.parametrize("rate", [1e-6, 1e6])
def test_the_gain_is_the_same_in_any_units(bracket, method, rate):
    plain, K, _, _ = bracket
    left, right = random_units(K.shape[1])
    result = parric.solve(**in_units(plain, left, right, rate), method=method).gathered()
    assert distance(result.K / right, K) < 1e-6
    assert result.stability in ("proved", "checked")
    # The shifts are in the user's time.
    poles = rate * abs(scipy.linalg.eigvalsh(dense(plain["A"]), dense(plain["E"])))
    assert poles.min() / 1e3 < abs(result.history.shift[0]) < 1e3 * poles.max()


@pytest.mark.mpi
@pytest.mark.parametrize(("norm_by", "factors_by"), [("dense", "auto"), ("sparse", "cfqadi")])
def test_the_norm_and_the_hankel_values_are_the_same_in_any_units(bracket, norm_by, factors_by):
    plain, K, gain, values = bracket
    other = in_units(plain, *random_units(K.shape[1], seed=1), rate=1e5)
    result = parric.hinf_norm(**other, method=norm_by, max_shifts=3)
    assert result.norm == pytest.approx(gain, rel=1e-9)
    slowest = scipy.linalg.eigvalsh(dense(plain["A"]), dense(plain["E"])).max()
    assert result.roots[0] == pytest.approx(1e5 * slowest, rel=1e-8)
    model = parric.reduce(**other, order=4, method=factors_by)
    assert model.singular_values[:4] == pytest.approx(values[:4], rel=1e-6)
    assert np.linalg.eigvals(model.A).real.max() == pytest.approx(1e5 * slowest, rel=0.05)
    assert abs(np.linalg.norm(model.C @ np.linalg.solve(model.A, model.B), 2) - gain) <= model.error_bound


@pytest.mark.mpi
def test_a_jump_in_the_units_between_two_parts_is_taken_out():
    plain, jump = rod(6000), np.where(np.arange(6000) < 2500, 1e-6, 1e6)
    problem = build_problem(in_units(plain, 1 / jump, jump))
    found = problem.rows.allgather(scaling_of(problem).states) * jump
    assert found.max() / found.min() <= 8


@pytest.mark.mpi
@pytest.mark.parametrize("kind", ["penalty", "scattered", "reordered"])
def test_many_ranks_find_the_scales_that_one_finds(monkeypatch, kind):
    matrices, fixed = steel_bracket(1)
    matrices, n = shuffled(with_penalty(matrices, fixed, 1e20 * (kind == "penalty")))[0], len(fixed)
    if kind != "penalty":
        matrices = in_units(matrices, *random_units(n))
    if kind == "reordered":
        matrices |= {name: sp.csr_matrix(matrices[name])[::-1] for name in "AEB"}
    alone = scaling_of(build_problem(matrices, MPI.COMM_SELF))
    monkeypatch.setattr(balancing, "SHARED_FROM", 0)
    shared = scaling_of(build_problem(matrices))
    assert shared.rate == alone.rate and alone.pinned.any() == (kind == "penalty")
    assert (shared.states == alone.states[shared.rows.owned]).all()
    assert (shared.equations == alone.equations[shared.rows.owned]).all()


@pytest.mark.mpi
def test_equations_in_an_order_of_their_own():
    plain, (left, right) = rod(60, lumped=False), random_units(60)
    other, order = in_units(plain, left, right), np.random.default_rng(0).permutation(60)
    other |= {name: sp.csr_matrix(other[name])[order] for name in "AEB"}
    form = general_form(**plain)
    K = parric.solve(**other, method="cfqadi").gathered().K
    assert distance(K / right, feedback(form, stabilizing_solution(form))) < 1e-6


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["convection-diffusion-2d", "heat-fem", "mass-spring"])
def test_a_model_in_good_units_is_left_alone(comm, name):
    options = {"convection": 100} if "convection" in name else {}
    assert scaling_of(build(name, options, comm)).plain


@pytest.mark.mpi
def test_a_symmetric_pencil_stays_symmetric_and_the_scales_are_powers_of_two(comm):
    problem = build("circuit-board", {"grid": 20, "scattered": True}, comm)
    scaling = scaling_of(problem)
    assert not scaling.plain and (scaling.equations == scaling.states).all()
    assert (np.frexp(np.append(scaling.states, scaling.rate))[0] == 0.5).all()


@pytest.mark.mpi
def test_the_residual_is_in_the_users_units():
    plain, (left, right) = rod(500), random_units(500) ** 0.2
    other = in_units(plain, left, right)
    result = parric.solve(**other, tol=1e-7).gathered()
    recomputed = factored_residual(other["A"], other["E"], other["B"], other["C"], result.Z)
    assert result.residual == pytest.approx(recomputed, rel=1e-2)
    assert max(result.residual, result.scaled_residual) <= 1e-7 and result.residual != result.scaled_residual


@pytest.mark.mpi
def test_units_in_which_no_factor_has_a_small_residual_get_a_warning(caplog):
    plain, right = rod(500), np.full(500, 1e6)
    right[plain["C"].argmax()] = 1e-6
    result = parric.solve(**in_units(plain, 1 / right, right), method="cfqadi").gathered()
    assert result.residual > 1e-8 >= result.scaled_residual and "rounding errors hold" in caplog.text
    assert distance(result.K / right, parric.solve(**plain, tol=1e-11).gathered().K) < 1e-6


@pytest.mark.mpi
@pytest.mark.parametrize("penalty", [1e16, 1e24, 1e36])
@pytest.mark.parametrize(("method", "dual"), [("cfqadi", False), ("eba", True), ("qadi", False)])
def test_penalty_rows_give_the_gain_without_those_nodes(method, dual, penalty):
    matrices, fixed = steel_bracket(2)
    form = general_form(**without(matrices, fixed), dual=dual)
    held = with_penalty(matrices, fixed, penalty)
    result = parric.solve(**held, method=method, dual=dual, tol=1e-10).gathered()
    assert distance(result.K[:, ~fixed], feedback(form, stabilizing_solution(form))) < 1e-6
    # The pinned rows are those of the penalized equation.
    _, E, B, *_ = general_form(**held, dual=dual)
    assert distance(result.K, B.T @ result.Z @ result.Z.T @ E) < 1e-9


@pytest.mark.mpi
@pytest.mark.parametrize("lumped", [False, True])
def test_the_factor_solves_the_equation_with_the_penalty(lumped):
    held = with_penalty(rod(500, lumped=lumped), np.arange(500) % 499 == 0, 1e30)
    Z = parric.solve(**held).gathered().Z
    assert factored_residual(*(held[name] for name in "AEBC"), Z) <= 1e-8


@pytest.mark.mpi
@pytest.mark.parametrize("penalty", [1e16, 1e36])
@pytest.mark.parametrize("cleared", [False, True])
def test_penalty_rows_give_the_norm_and_the_model_without_those_nodes(penalty, cleared):
    matrices, fixed = steel_bracket(2)
    # A mean temperature reads the fixed nodes too.
    matrices["C"] = np.vstack([matrices["C"], np.full(len(fixed), 1 / len(fixed))])
    plain = without(matrices, fixed)
    held = with_penalty(matrices | {"A": sp.diags(1.0 - cleared * fixed) @ matrices["A"]}, fixed, penalty)
    ours, theirs = parric.hinf_norm(**held), parric.hinf_norm(**plain)
    assert ours.certified and ours.norm == pytest.approx(theirs.norm, rel=1e-9)
    assert ours.roots == pytest.approx(theirs.roots, rel=1e-8)
    ours, theirs = (parric.reduce(**each, order=5) for each in (held, plain))
    assert ours.singular_values[:5] == pytest.approx(theirs.singular_values[:5], rel=1e-7)


@pytest.mark.mpi
@pytest.mark.parametrize("penalty", [1e22, 1e36])
@pytest.mark.parametrize("damped", [False, True])
def test_a_structure_clamped_by_a_penalty(penalty, damped):
    M, K, fixed = steel_beam(4, 1)
    free, tip, stiff = ~fixed, np.eye(len(fixed))[[np.flatnonzero(~fixed)[-1]]], K + sp.diags(penalty * fixed)
    held = parric.second_order(M, stiff, 1e5 * tip.T, tip, damping=5 * M + 1e-5 * (stiff if damped else K))
    plain = parric.second_order(M[free][:, free], K[free][:, free], 1e5 * tip.T[free], tip[:, free], rayleigh=[5, 1e-5])
    ours, theirs = (parric.solve(each).gathered() for each in (held, plain))
    assert ours.stability in ("proved", "checked") and distance(ours.K[:, np.tile(free, 2)], theirs.K) < 1e-6
    assert parric.hinf_norm(held).norm == pytest.approx(parric.hinf_norm(plain).norm, rel=1e-8)


@pytest.mark.parametrize("rate", [1e12, 1e20])
def test_a_fast_state_that_carries_the_signal_is_not_pinned(rate):
    A = np.array([[-1.0, 0, 0], [rate, -rate, 0], [0, 1, -2]])
    assert parric.hinf_norm(A, np.eye(3, 1), np.eye(1, 3, 2), comm=MPI.COMM_SELF).norm == pytest.approx(0.5, rel=1e-10)


@pytest.mark.parametrize("options", [(), ("--feedback-only",), ("--method", "sign"), ("--dual", "--error-bound")])
def test_verify_takes_scaled_results_on_two_ranks(tmp_path, options):
    problem, result = tmp_path / "board.h5", tmp_path / "x.h5"
    model = ("circuit-board", "--grid", 8 if "sign" in options else 22, "--penalty", 1e30, "--scattered")
    assert run("generate", *model, "-o", problem).returncode == 0
    assert run("solve", problem, "-o", result, *options, ranks=2).returncode == 0
    assert summary(run("verify", problem, result, "--json", ranks=2))["verified"]
