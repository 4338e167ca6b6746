"""The stated bound where it is hardest to keep: attained, at the noise, or with a mode that the residual hides."""

import logging

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from reduction_reference import KINDS, Sweep, System, characteristic_values, diffusion, is_passive, ladder

from parric.api.hinf import hinf_norm
from parric.api.reduce import reduce
from parric.errors import NotConvergedError
from parric.linalg.solvers.pencil import ShiftedSolves


def static_error(system, model):
    gain = -system.C @ scipy.sparse.linalg.spsolve(system.A.tocsc(), system.B).reshape(-1, 1)
    return abs(gain + model.C @ np.linalg.solve(model.A, model.B)).item()


@pytest.mark.parametrize(
    "options",
    [
        {"order": 3},
        pytest.param({"order": 14}, marks=pytest.mark.mpi),
        {"error_bound": 1e-3},
        {"order": 6, "tol": 1e-4},
    ],
)
def test_attained_bound_covers_the_missing_tail(options):
    system = diffusion(3000)
    model = reduce(**system.matrices(), samples=2, **options)
    error = static_error(system, model)
    assert error <= model.error_bound
    # Without the allowance, the bound would be broken.
    assert error > 2 * model.singular_values[model.order :].sum()
    if "tol" not in options:
        assert model.error_bound <= 1.05 * error


def test_tolerance_follows_the_accuracy():
    system = ladder(500, "balanced")._replace(E=None, A=diffusion(500).A - scipy.sparse.identity(500))
    rough, fine = (reduce(**system.matrices(), error_bound=bound, samples=2) for bound in (1e-2, 1e-9))
    assert fine.tol < rough.tol / 100 and fine.steps > rough.steps


@pytest.mark.parametrize("coupling, damping, shear", [(1e-7, 1e-12, 0.0), (1e-5, 1e-8, 3.0)])
def test_weak_mode_with_weaker_damping_is_found(coupling, damping, shear):
    """The shear makes A + A' indefinite, so that nothing bounds what the residual hides."""
    mode = [[-damping, 0.01], [-0.01, -damping]]
    bulk = -scipy.sparse.diags(np.linspace(1, 20, 450))
    A = scipy.sparse.block_diag([mode, [[-1, shear], [0, -1]], bulk], format="csr")
    B = np.vstack([[[coupling], [0]], np.full((452, 1), 0.05)])
    model = reduce(A, B, B.T, error_bound=1e-4, samples=2)
    G = B.T @ np.linalg.solve(0.01j * np.eye(454) - A.toarray(), B)
    Gr = model.C @ np.linalg.solve(0.01j * np.eye(model.order) - model.A, model.B)
    assert abs(G - Gr).item() <= model.error_bound <= 1e-4


def refined_response(A, B, C, frequency):
    M, X = 1j * frequency * np.eye(len(A)) - A, np.zeros(B.shape, np.clongdouble)
    factors = scipy.linalg.lu_factor(M)
    for _ in range(8):
        X += scipy.linalg.lu_solve(factors, (B - M @ X).astype(complex))
    return (C @ X).astype(complex)


@pytest.mark.parametrize("seed", [0, 1, 2])
@pytest.mark.parametrize("coupling, damping, mixed", [(1e-7, 1e-12, False), (1e-6, 1e-10, True)])
def test_bound_covers_rounding_in_a_sharp_pole(coupling, damping, mixed, seed):
    """The bulk attains the bound near zero. Mixed with fast states, the slow mode takes on their rounding errors."""
    A = scipy.linalg.block_diag([[-damping, 0.01], [-0.01, -damping]], -np.diag(np.linspace(1, 17 + seed, 450)))
    B = np.vstack([[[coupling], [0]], np.full((450, 1), 0.05)])
    if mixed:
        Q, states = np.eye(452), [0, 1, 300, 451]
        Q[np.ix_(states, states)] = np.linalg.qr(np.random.default_rng(seed).standard_normal((4, 4)))[0]
        A, B = Q @ A @ Q.T, Q @ B
    model = reduce(scipy.sparse.csr_matrix(A), B, B.T, order=6, samples=2)
    for frequency in 0.01 + damping * np.array([-1, 0, 1]):
        error = refined_response(A, B, B.T, frequency) - refined_response(model.A, model.B, model.C, frequency)
        assert abs(error) <= model.error_bound


def test_the_two_equations_share_their_factorizations(monkeypatch):
    calls, solve = [], ShiftedSolves.solve

    def recording(self, shifts, block, transposed, *rest):
        calls.append((shifts, transposed))
        return solve(self, shifts, block, transposed, *rest)

    monkeypatch.setattr(ShiftedSolves, "solve", recording)
    system = diffusion(1000)
    reduce(system.A, system.B, np.roll(system.C, 5), order=4, samples=1)
    primal, dual = ({shifts for shifts, transposed in calls if transposed is side} for side in (True, False))
    assert len(primal & dual) >= 0.7 * len(primal | dual)


@given(st.integers(0, 10**6), st.sampled_from(KINDS), st.integers(1, 7), st.sampled_from([1e-6, 1.0, 1e6]))
def test_random_systems_in_any_units(seed, kind, order, speed):
    rng = np.random.default_rng(seed)
    n, m = 8, int(rng.integers(1, 4))
    J, root, B = rng.standard_normal((n, n)), rng.standard_normal((n, n)), rng.standard_normal((n, m))
    C = B.T if kind == "positive-real" else rng.standard_normal((2, n))
    D = 0.1 * np.eye(m) if kind == "positive-real" else rng.standard_normal((2, m))
    system = System(J - J.T - 0.05 * root @ root.T, B, C, D)
    gamma = 1.1 * hinf_norm(**system.matrices()).norm if kind == "bounded-real" else None
    units = 10 ** rng.uniform(-5, 5, n)
    scaled = System(speed * system.A * units / units[:, None], speed * B / units[:, None], C * units, D)

    model = reduce(**scaled.matrices(), kind=kind, order=order, gamma=gamma)

    values = characteristic_values(system, kind, gamma)
    np.testing.assert_allclose(model.singular_values, values, rtol=0, atol=1e-7 * values[0])
    slowed = System(model.A / speed, model.B / speed, model.C, model.D)
    assert Sweep(system, kind, points=60).error(slowed) <= model.error_bound
    assert kind != "positive-real" or is_passive(slowed)


def test_error_norm_of_a_lightly_damped_model(data):
    path = data / "models" / "build.mat"
    model, full = reduce(path, order=12), scipy.io.loadmat(path)
    A, B, C = (scipy.sparse.csr_matrix(full[name]).toarray() for name in "ABC")
    error = hinf_norm(scipy.linalg.block_diag(A, model.A), np.vstack([B, model.B]), np.hstack([C, -model.C])).norm
    assert model.singular_values[12] <= error <= model.error_bound
    assert 0.95 * error <= model.measured_error <= error * (1 + 1e-6)


@pytest.mark.mpi
def test_feedthrough_that_is_not_square():
    A, B, C, D = np.diag([-1.0, -2, -3]), [[1, 2], [3, 4], [5, 6]], [[1, 2, 3]], [[1, -1]]
    model = reduce(A, B, C, D=D, order=2)
    np.testing.assert_allclose(model.singular_values, [7.257266259686, 0.256726509933, 0.008174595506], atol=1e-12)
    np.testing.assert_array_equal(model.D, D)
    assert model.error_bound == pytest.approx(2 * 0.008174595506, rel=1e-8)


@pytest.mark.mpi
@pytest.mark.parametrize("n, kind", [(12, "balanced"), (12, "lqg"), (500, "balanced")])
def test_order_above_the_rank(n, kind, caplog):
    A, B, C = -np.diag(np.arange(1.0, n + 1)), np.eye(n, 1), np.ones((1, n))
    if n < 100:
        Q = np.linalg.qr(np.random.default_rng(0).standard_normal((n, n)))[0]
        A, B, C = Q @ A @ Q.T, Q @ B, C @ Q.T
    with caplog.at_level(logging.WARNING):
        model = reduce(scipy.sparse.csr_matrix(A), B, C, order=9, kind=kind, samples=2)
    assert model.order == 1 and "order 1, not 9" in caplog.text
    np.testing.assert_allclose([model.A.item(), (model.C @ model.B).item()], [-1, 1], rtol=1e-10)
    assert model.error_bound < 1e-10


@pytest.mark.mpi
@pytest.mark.parametrize("n", [2, 500])
@pytest.mark.parametrize("kind", ["balanced", "lqg", "bounded-real"])
def test_constant_transfer_function(n, kind):
    A = -scipy.sparse.diags(np.arange(1.0, n + 1))
    model = reduce(A, np.zeros((n, 1)), np.ones((1, n)), D=[[0.5]], kind=kind, error_bound=1e-9, samples=1)
    assert model.order == 1 and not (model.C @ model.B).any() and model.D == 0.5 and model.error_bound == 0


def test_equal_values_are_not_split_into_an_unstable_model():
    # All-pass: (s^2 - s + 1) / (s^2 + s + 1), whose two values are both 1.
    system = System(np.array([[0.0, 1], [-1, -1]]), np.array([[0.0], [1]]), np.array([[0.0, -2]]), np.ones((1, 1)))
    try:
        model = reduce(**system.matrices(), order=1)
    except NotConvergedError as error:
        assert "not stable" in str(error) and not error.result.converged
    else:
        assert model.A.item() < 0 and Sweep(system).error(model) <= model.error_bound


@pytest.mark.mpi
def test_bound_below_rounding_is_refused_with_the_best_model():
    with pytest.raises(NotConvergedError, match="not within the error bound; rounding errors") as caught:
        reduce(**ladder(30, "balanced").matrices(), error_bound=1e-20)
    assert not caught.value.result.converged and 1e-20 < caught.value.result.error_bound < 1e-11


def test_ill_conditioned_E():
    rng, n = np.random.default_rng(0), 30
    system = ladder(n, "balanced").standard()
    U, V = (np.linalg.qr(rng.standard_normal((n, n)))[0] for _ in range(2))
    E = U * np.geomspace(1, 1e-10, n) @ V
    A, B = E @ system.A, E @ system.B
    model = reduce(A, B, system.C, E=E, order=n - 1)
    error = refined_response(A, B, system.C, 0.0) + model.C @ np.linalg.solve(model.A, model.B)
    assert np.linalg.norm(error, 2) <= model.error_bound < 1e-4
