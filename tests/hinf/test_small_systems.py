"""Seeded random systems and known traps, against a refined frequency sweep."""

import copy
from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
from delay_reference import abscissa, assert_is_norm, gain, modes, random_system, rescaled, scalar, scalar_root

from parric.api.hinf import hinf_norm
from parric.errors import InputError, NoAnswerError, UnstableSystemError

both_methods = pytest.mark.parametrize("method", ["dense", "sparse"])


def certified(system, scale=1.0, hints=(), rtol=1e-8, **options):
    result = hinf_norm(**system, **options)
    assert result.certified, result.reason
    assert_is_norm(result, system, scale, hints, rtol)
    return result


# In seed 50 a delayed D is within 3% of the norm.
@pytest.mark.parametrize("seed", [*range(32), 50])
def test_random_delay_systems(seed):
    system = random_system(seed, stable=seed % 2 == 0)
    result, rightmost = certified(system, linf=True), abscissa(system, 36)
    assert result.stable == (rightmost < 0)
    if result.stable:
        assert result.roots[0].real == pytest.approx(rightmost, abs=1e-8)


def test_hundreds_of_systems_without_delay_scaled_in_time_and_states():
    for seed in range(200):
        system, rng = random_system(seed, delays=0), np.random.default_rng(seed)
        time = 10.0 ** rng.choice([-6, 0, 6])
        result = hinf_norm(**rescaled(system, time, 10.0 ** rng.choice([-3, 0, 3], len(system["A"]))))
        poles = scipy.linalg.eigvals(system["A"], system.get("E"))
        assert result.certified
        assert_is_norm(replace(result, frequency=result.frequency / time), system, hints=poles.imag, points=100)


@pytest.mark.parametrize(("time", "states"), [(1e6, None), (1e-6, None), (1, [1e6, 1, 1e-6])])
def test_scaling_a_delay_system(time, states):
    system = random_system(7, delays=2, n=3)
    plain, scaled = hinf_norm(**system), hinf_norm(**rescaled(system, time, states))
    assert scaled.certified and scaled.norm == pytest.approx(plain.norm, rel=1e-12)
    assert scaled.roots[0] == pytest.approx(time * plain.roots[0], rel=1e-10)


@pytest.mark.parametrize("seed", range(8))
def test_error_systems(seed):
    full = random_system(seed, delays=seed % 2, n=4)
    error = {
        "A": scipy.linalg.block_diag(full["A"], full["A"] * (1 + 1e-5)),
        "E": np.kron(np.eye(2), full.get("E", np.eye(4))),
        "B": np.vstack([full["B"], full["B"]]),
        "C": np.hstack([full["C"], -full["C"]]),
        "delayed": [np.kron(np.eye(2), M) for M in full.get("delayed", [])],
        "tau": full.get("tau", []),
    }
    assert_is_norm(hinf_norm(**error, max_shifts=8), error)


@both_methods
def test_norm_is_not_stuck_at_the_feedthrough(method):
    result = hinf_norm([[0, 1], [-100, -0.1]], [[0], [1]], [[0.15, 0.03]], D=[[0.3]], method=method)
    assert (result.norm, result.frequency) == pytest.approx((0.6239468769, 9.992455), rel=5e-8)
    assert result.norm == pytest.approx(0.6239468769, abs=5e-11) and result.certified


@both_methods
def test_peak_at_zero(method):
    result = certified(scalar(-2, 0.5, 1), method=method)
    assert result.frequency == 0 and result.norm == pytest.approx(1 / 1.5, rel=1e-14)


@pytest.mark.parametrize(("delay", "method"), [(0, "dense"), (0, "sparse"), (1, "dense")])
def test_peak_at_infinity(delay, method):
    result = certified(scalar(-2, -0.5, delay, D=np.array([[-1.0]])), method=method)
    assert result.norm == 1 and result.frequency == np.inf and result.summary()["frequency"] is None


@both_methods
def test_a_delay_on_D_makes_a_finite_peak(method):
    assert certified(scalar(-2, -0.5, 1, D=np.array([[-1.0]]), tau_D=0.3), method=method).norm > 1.069


@both_methods
@pytest.mark.parametrize("excess", [1e-7, -1e-7])
def test_near_equal_peaks(method, excess):
    one, other = scalar(-1, -1.5, 1), rescaled(scalar(-1, -1.5, 1), time=3.7)
    system = {name: scipy.linalg.block_diag(one[name], other[name]) for name in "ABC"}
    system["C"][1, 1] += excess
    system |= {"delayed": [np.diag([-1.5, 0]), np.diag([0, -1.5 * 3.7])], "tau": [1, 1 / 3.7]}
    result, single = certified(system, method=method), hinf_norm(**one)
    assert result.norm == pytest.approx(single.norm * (1 + max(excess, 0)), rel=1e-12)
    assert result.frequency == pytest.approx(single.frequency * (3.7 if excess > 0 else 1), rel=1e-6)


@both_methods
def test_very_narrow_peak(method):
    system = modes((1, 0.1, 1), (37, 1e-8, 2))
    result = certified(system, hints=37 + np.linspace(-5e-8, 5e-8, 21), rtol=1e-6, method=method)
    assert result.frequency == pytest.approx(37) and result.roots[0].imag == pytest.approx(37)


def test_peak_far_beyond_any_cutoff():
    result = certified(modes((1, 0.1, 1), (1e4, 1, 2)), hints=1e4 + np.linspace(-5, 5, 99))
    assert result.frequency == pytest.approx(1e4, abs=1) and result.shifts < 5


@both_methods
def test_repeated_singular_values(method):
    system = random_system(5, delays=1, n=2)
    twice = system | {name: np.kron(np.eye(2), system[name]) for name in "ABCDE" if name in system}
    twice["delayed"] = [np.kron(np.eye(2), system["delayed"][0])]
    assert certified(twice, method=method).norm == pytest.approx(hinf_norm(**system).norm, rel=1e-12)


@both_methods
def test_delays_in_any_order_repeated_zero_and_of_any_scale(method):
    terms = [np.array([[value]]) for value in (-1.5, -1, 0.2, -0.2, 0)]
    certified(scalar(-3, 0, 0) | {"delayed": terms, "tau": [30, 1e-7, 0, 30, 5]}, scale=0.01, method=method)


@pytest.mark.parametrize("tau", [1e-12, 1e3, 1e6])
def test_extreme_delays(tau):
    result = certified(scalar(-1, -0.5, tau), scale=min(1 / tau, 1))
    assert result.norm == pytest.approx(2 if tau > 1 else 1 / 1.5, rel=1e-4)


@both_methods
@pytest.mark.parametrize(("a", "b", "tau"), [(0, -1, 2), (3, -1, 0.5), (0, -300, 2)])
def test_unstable_system_is_refused_with_its_root(method, a, b, tau):
    with pytest.raises(UnstableSystemError, match="right half-plane") as caught:
        hinf_norm(**scalar(a, b, tau), method=method)
    result = caught.value.result
    assert result.roots[0] == pytest.approx(scalar_root(a, b, tau), rel=1e-10)
    assert result.stable is False and not result.certified and result.norm == np.inf


@both_methods
def test_linf_of_an_unstable_system(method):
    assert certified(scalar(0, -1, 2), linf=True, method=method).stability == "unstable"


def test_unstable_root_far_beyond_any_cutoff():
    """A alone is stable, and its mode with the least damping is not the one that goes unstable."""
    system = modes(*[(k, 1e-3, 1) for k in range(1, 8)], (1001 * np.pi, 0.01, 1))
    system["delayed"][0][-2:, -2:] = -0.03 * np.eye(2)
    with pytest.raises(UnstableSystemError) as caught:
        hinf_norm(**system)
    assert caught.value.result.roots[0] == pytest.approx(scalar_root(-0.01 + 1001j * np.pi, -0.03, 1), abs=1e-9)


@both_methods
def test_root_on_the_axis(method):
    with pytest.raises(UnstableSystemError, match="on the imaginary axis"):
        hinf_norm(**scalar(0, -1, np.pi / 2), method=method)
    with pytest.raises(NoAnswerError, match="unbounded"):
        hinf_norm(**scalar(0, -1, np.pi / 2), method=method, linf=True)
    assert hinf_norm(**scalar(0, -1, np.pi / 2 - 1e-9), method=method).norm > 1e9
    hidden = hinf_norm(np.diag([0, -1]), [[0], [1]], [[1, 1]], method=method, linf=True)
    assert hidden.stability == "marginal" and hidden.norm == pytest.approx(1)


@both_methods
def test_stiff_and_defective_systems(method):
    assert hinf_norm(np.diag([-1e8, -1e-8]), [[1], [1]], [[1, 1]], method=method).norm == pytest.approx(1e8)
    ports = np.eye(6)[:, -1:], np.eye(6)[:1]
    assert hinf_norm(np.eye(6, k=1) - np.eye(6), *ports, method=method).norm == pytest.approx(1)
    with pytest.raises(UnstableSystemError):
        hinf_norm(np.eye(6, k=1) + np.eye(6), *ports, method=method)


@both_methods
def test_zero_transfer_function(method):
    result = hinf_norm(**scalar(-1, -0.5, 1) | {"B": np.zeros((1, 1))}, method=method)
    assert (result.norm, result.frequency, result.certified) == (0, 0, True)


def test_samples_are_singular_values_and_arguments_are_unchanged():
    system = random_system(11, delays=2, n=3)
    before = copy.deepcopy(system)
    result = hinf_norm(**system)
    np.testing.assert_equal(system, before)
    assert result.singular_values[:, 0] == pytest.approx(gain(system, result.frequencies))
    assert result.peak_values == pytest.approx(gain(system, result.peak_frequencies))


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"C": None}, "needs C"),
        ({"tau": [-1.0]}, "tau"),
        ({"tau": [1.0, 2.0]}, "tau"),
        ({"delayed": np.eye(2)}, "list of matrices"),
        ({"N": 0}, "N must be"),
        ({"N": 2.5}, "N must be"),
        ({"N": 10, "cutoff": 5}, "not both"),
        ({"cutoff": 1e9}, "cannot exceed"),
        ({"tol": float("nan")}, "tol must"),
        ({"method": "fast"}, "method must"),
        ({"predictor": "guess"}, "predictor must"),
        ({"group_size": 1000}, "group size"),
        ({"linf": "no"}, "linf must"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(InputError, match=message):
        hinf_norm(**modes((1, 0.1, 1)) | change)
