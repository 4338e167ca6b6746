import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from descriptors import circuit, eliminated, grid, hankel_values, optimal_feedback, response, water_channel
from fe_models import in_units, random_units, shuffled, steel_bracket, without
from riccati_reference import distance

import parric
from parric.gallery import build
from parric.problem.build import build_problem
from parric.system.summary import structure_summary

pytestmark = pytest.mark.mpi
SYSTEMS = {
    "index 1": grid,
    "unstable": lambda: grid(lift=0.5),
    "inflow": lambda: water_channel(3, inflow=True),
    "gauge": lambda: water_channel(3, gauge=True),
}


def reduced_response(model, s):
    proper = model.C @ np.linalg.solve(s * np.eye(model.order) - model.A, model.B) + model.D
    return proper + (0 if model.M1 is None else s * model.M1)


@pytest.mark.parametrize(("method", "dual"), [("cfqadi", False), ("cfqadi", True), ("auto", False), ("auto", True)])
@pytest.mark.parametrize("name", SYSTEMS)
def test_the_feedback_counts_the_feedthrough_of_the_constraints(name, method, dual):
    matrices = shuffled(SYSTEMS[name]())[0]
    solution = parric.solve(**matrices, method=method, dual=dual).gathered()
    assert solution.stability in ("checked", "proved") and solution.structure == (
        "index 1" if name[2] in "ds" else "index 2"
    )
    assert distance(solution.K, optimal_feedback(matrices, dual)) < 1e-6
    assert not solution.K[:, matrices["E"].diagonal() == 0].any()


@pytest.mark.parametrize("name", ["index 1", "inflow"])
def test_any_units_and_another_order_of_the_equations(name):
    matrices = SYSTEMS[name]()
    n = len(matrices["B"])
    (left, right), order = random_units(n), np.random.default_rng(1).permutation(n)
    given = in_units(matrices, left, right, 1e5)
    given |= {each: sp.csr_matrix(given[each])[order] for each in "AEB"}
    for options in ({}, {"method": "cfqadi", "feedback_only": True}):
        assert distance(parric.solve(**given, **options).gathered().K / right, optimal_feedback(matrices)) < 1e-6


def test_a_start_and_a_checkpoint(shared_tmp):
    matrices = grid(lift=0.5)
    K, options = optimal_feedback(matrices), {"method": "cfqadi", "checkpoint": shared_tmp / "checkpoint.h5"}
    assert distance(parric.solve(**matrices, K0=1.2 * K, method="cfqadi").gathered().K, K) < 1e-6
    with pytest.raises(parric.StoppedError):
        parric.solve(**matrices, **options, time_limit=0)
    assert distance(parric.solve(**matrices, **options).gathered().K, K) < 1e-6


@pytest.mark.parametrize("name", ["index 1", "gauge"])
@pytest.mark.parametrize(("of_reduce", "of_norm"), [("auto", "auto"), ("cfqadi", "sparse")])
def test_hankel_values_and_norms(name, of_reduce, of_norm):
    matrices = shuffled(SYSTEMS[name]())[0]
    model, finite = parric.reduce(**matrices, order=8, method=of_reduce), eliminated(matrices)[0]
    assert model.singular_values[:6] == pytest.approx(hankel_values(matrices)[:6], rel=1e-6)
    assert pytest.approx(finite["D"], rel=1e-9, abs=1e-12 * abs(finite["D"]).max()) == model.D and model.M1 is None
    points = 1j * np.append(model.response.frequency[::10], 0)
    errors = [np.linalg.norm(response(matrices, s) - reduced_response(model, s), 2) for s in points]
    assert max(errors) <= model.error_bound and model.full_order == len(matrices["B"])
    result = parric.hinf_norm(**matrices, method=of_norm)
    assert result.certified and result.norm == pytest.approx(parric.hinf_norm(**finite).norm, rel=1e-8)


@pytest.mark.parametrize("zero_columns", [False, True])
def test_fixed_nodes_that_were_left_in(zero_columns):
    matrices, fixed = steel_bracket()
    free = sp.diags(1.0 * ~fixed)
    left_in = matrices | {"A": free @ matrices["A"] + sp.diags(1.0 * fixed), "E": free @ matrices["E"]}
    left_in["E"] = left_in["E"] @ free if zero_columns else left_in["E"]
    found, expected = (parric.solve(**each, method="cfqadi").gathered() for each in (left_in, without(matrices, fixed)))
    assert found.structure == "index 1" and distance(found.K[:, ~fixed], expected.K) < 1e-6


def test_a_constrained_chain_and_a_massless_node():
    n = 20
    K, ends = sp.diags([-1.0, 2, -1], [-1, 0, 1], (n, n)).toarray(), np.eye(n)[[3, -2]]
    I, tie, D = np.eye(n), np.eye(1, n) - np.eye(1, n, 10), 0.1 * np.eye(n) + 0.1 * K
    A = np.block([[0 * I, I, 0 * tie.T], [-K, -D, tie.T], [tie, 0 * tie, np.zeros((1, 1))]])
    given = {
        "A": A,
        "E": np.diag([1.0] * 2 * n + [0]),
        "B": np.eye(2 * n + 1, 1, -n - 3),
        "C": np.eye(1, 2 * n + 1, n - 2),
    }
    T = scipy.linalg.null_space(tie)
    tied = parric.second_order(T.T @ T, T.T @ K @ T, T.T @ ends[0], ends[1] @ T, damping=T.T @ D @ T)
    assert structure_summary(build_problem(given)) == {"structure": "index 3", "finite_eigenvalues": 2 * n - 2}
    assert parric.hinf_norm(**given).norm == pytest.approx(parric.hinf_norm(tied).norm, rel=1e-8)
    norms = [
        parric.hinf_norm(parric.second_order(I - (1 - mass) * np.diag(I[5]), K, ends[0], ends[1], damping=D)).norm
        for mass in (0, 1e-8)
    ]
    assert norms[0] == pytest.approx(norms[1], rel=1e-6)


def test_the_pressure_in_a_closed_vessel_is_fixed(comm, caplog):
    closed = water_channel(3, closed=True)
    held = without(closed, np.arange(len(closed["B"])) == len(closed["B"]) - 1)
    solution = parric.solve(**closed, method="cfqadi").gathered()
    assert distance(solution.K[:, :-1], optimal_feedback(held)) < 1e-6
    assert caplog.text.count("closed vessel: holding it at 0") == 1
    for options, message in (({"gauge": True}, "an output reads it"), ({"inflow": True}, "a net inflow")):
        with pytest.raises(parric.InputError, match=message):
            parric.solve(**water_channel(3, closed=True, **options))


@pytest.mark.parametrize("suffix", ["h5", "mat"])
def test_a_circuit_keeps_its_polynomial_part_and_stays_passive(shared_tmp, suffix):
    matrices = shuffled(circuit())[0]
    model = parric.reduce(**matrices, kind="positive-real", order=8)
    assert model.passive and (model.M1.item(), model.D.item()) == pytest.approx((2e-12, 1e-3), rel=1e-10, abs=0)
    points = 1j * np.geomspace(1e7, 1e13, 40)
    assert max(abs(response(matrices, s) - reduced_response(model, s)).item() for s in points) <= model.error_bound
    model.save(shared_tmp / f"model.{suffix}")
    again = parric.reduce(shared_tmp / f"model.{suffix}", order=8)
    assert reduced_response(again, 3e10j) == pytest.approx(reduced_response(model, 3e10j), rel=1e-8)
    assert parric.reduce(**circuit(port_capacitor=False), order=8).M1 is None


def test_what_has_no_answer_is_named():
    with pytest.raises(parric.NoAnswerError, match=r"improper.*M1"):
        parric.hinf_norm(**circuit())
    with pytest.raises(parric.InputError, match=r"derivative of an input.*put a lag"):
        parric.solve(**water_channel(3, inflow=True, gauge=True))
    with pytest.raises(parric.NoStabilizingSolutionError, match="grows like s"):
        parric.solve(**circuit(), equation="bounded-real")
    with pytest.raises(parric.InputError, match="eba needs a regular E"):
        parric.solve(**grid(), method="eba")
    # Its null vectors depend on s.
    A, E, ones = (
        np.array([[0, 1.0, 0], [0, 0, 0], [0, 0, 1]]),
        np.array([[1.0, 0, 0], [0, 0, 1], [0, 0, 0]]),
        np.ones(3),
    )
    with pytest.raises(parric.InputError, match="pencil is singular"):
        parric.solve(A, ones, ones, E=E)
    assert structure_summary(build_problem({"A": A, "E": E}))["structure"] == "singular"
    with pytest.raises(parric.InputError, match="no dynamics"):
        parric.hinf_norm(np.eye(3), ones, ones, E=0 * E)


def test_the_flow_of_the_gallery(comm):
    problem = build("oseen", {"grid": 21}, comm)
    A, E, B, Ct = map(problem.rows.allgather, (problem.A, problem.E, problem.B, problem.Ct))
    assert abs(A[2::3] - A[:, 2::3].T).max() == 0
    solution = parric.solve(problem).gathered()
    assert (
        solution.method == "cfqadi"
        and distance(solution.K, optimal_feedback({"A": A, "E": E, "B": B, "C": Ct.T})) < 1e-6
    )
