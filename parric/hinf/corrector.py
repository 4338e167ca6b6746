"""From a frequency near a peak to the peak of the exact transfer function."""

import math
from typing import NamedTuple

import numpy as np

from parric.arrays import Array
from parric.hinf.dense.pencil import hamiltonian
from parric.linalg.blocks.lowrank import EPS
from parric.system.dense import DenseSystem
from parric.system.scaling import per_second

_MOST_PEAKS = 20


class Peak(NamedTuple):
    """A value that the largest singular value attains, and where. Peaks compare by their value."""

    value: float
    frequency: float

    def in_user_time(self) -> "Peak":
        return Peak(self.value, per_second(self.frequency))


def gauss_newton(system: DenseSystem, start: Peak, steps: int = 12) -> Peak | None:
    """The correction step of Algorithm 4.8: solve (4.11) for a stationary point. None if that diverges."""
    level, frequency = start
    n = system.n
    J = np.kron([[0, 1], [-1, 0]], np.eye(n))
    v = anchor = None
    for _ in range(steps):
        nudge = 1e-6 * (level - system.feedthrough)
        if not nudge > 4 * EPS * level:
            return None
        s, pencil, nudged = 1j * frequency, hamiltonian(system, level), hamiltonian(system, level + nudge)
        H, slope = pencil.at(s), pencil.at(s, 1)
        if v is None or anchor is None:
            v = anchor = np.linalg.svd(H)[2][-1].conj()
        # The form of (4.10) is purely imaginary, so K is Hermitian.
        K = -1j * J @ slope
        linear = np.vstack([H, anchor.conj(), 2 * (K @ v).conj()])
        by_frequency = [*(1j * slope @ v), 0, v.conj() @ J @ pencil.at(s, 2) @ v]
        by_level = np.array([*((nudged.at(s) - H) @ v), 0, -1j * v.conj() @ J @ (nudged.at(s, 1) - slope) @ v]) / nudge
        jacobian = _real_equations(np.column_stack([linear, 1j * linear, by_frequency, by_level]))
        residual = _real_equations(np.array([*(H @ v), anchor.conj() @ v - 1, v.conj() @ K @ v]))
        rows = np.abs(jacobian[:, : 4 * n]).max(axis=1) + EPS
        columns = np.linalg.norm(jacobian / rows[:, None], axis=0) + 1e-300
        step = np.linalg.lstsq(jacobian / rows[:, None] / columns, -residual / rows, rcond=None)[0] / columns
        v = v + step[: 2 * n] + 1j * step[2 * n : 4 * n]
        frequency, level = frequency + step[-2], level + step[-1]
        if not start.value / 4 < level < 4 * start.value:
            return None
        if abs(step[-1]) <= 1e-12 * level and np.linalg.norm(step[: 4 * n]) <= 1e-7:
            return Peak(float(level), abs(float(frequency)))
    return None


def _real_equations(equations: Array) -> Array:
    """Real and imaginary parts; the last equation is real."""
    return np.concatenate([equations.real, equations[:-1].imag])


class _Point(NamedTuple):
    value: float
    frequency: float
    slope: float
    # Over this distance G changes by about its own size.
    width: float


def _point(system: DenseSystem, frequency: float) -> _Point:
    G, change = system.response_and_slope(frequency)
    U, sigma, Vh = np.linalg.svd(G, full_matrices=False)
    slope = (U[:, 0].conj() @ change @ Vh[0].conj()).real
    width = min(sigma[0] / (np.linalg.norm(change) + 1e-300), abs(frequency) or np.inf, system.speed + abs(frequency))
    return _Point(float(sigma[0]), frequency, float(slope), float(width))


def climb(system: DenseSystem, frequency: float) -> Peak:
    """The local maximum uphill from a frequency; at infinity if the gain creeps up to that of D.

    Unlike Gauss-Newton this cannot diverge or end in a valley, and it costs solves of order n only.
    The largest singular value has kinks only in valleys, so a peak is a zero of the slope.
    """
    peak = _ascend(system, frequency)
    if 0 < peak.frequency < 1e-6 * system.speed:
        # The gain is even, so rounding errors can set a peak just beside the one at zero.
        zero = _point(system, 0.0)
        if peak.frequency < 1e-3 * zero.width and zero.value >= peak.value * (1 - 1e-13):
            return Peak(zero.value, 0.0)
    return peak


def _ascend(system: DenseSystem, frequency: float) -> Peak:
    near = _point(system, frequency)
    if frequency == 0 or abs(near.slope) * near.width <= 1e-13 * near.value:
        return Peak(near.value, frequency)
    uphill, step = np.sign(near.slope), max(near.width / 16, 4 * EPS * frequency)

    def still_rising(trial: _Point) -> bool:
        return bool(trial.slope * uphill > 0 and trial.value >= near.value * (1 - 1e-11))

    while still_rising(far := _point(system, max(near.frequency + uphill * step, 0.0))) and far.frequency > 0:
        near, step = far, 2 * step
        if near.frequency > 1e12 * (system.speed + frequency):
            return Peak(system.feedthrough, np.inf)

    # Regula falsi on the slope, with the Illinois rule; bisection while the slopes agree.
    near_slope, far_slope, moved = near.slope, far.slope, None
    for _ in range(60):
        gap = far.frequency - near.frequency
        if abs(gap) <= 4 * EPS * near.frequency or abs(near.slope * gap) <= 1e-19 * near.value:
            break
        share = near_slope / (near_slope - far_slope) if far_slope * uphill < 0 and far.frequency > 0 else 0.5
        trial = _point(system, near.frequency + share * gap)
        if trial.value >= near.value * (1 - 1e-11) and abs(trial.slope) * trial.width <= 1e-13 * trial.value:
            near = trial
            break
        if still_rising(trial):
            near, near_slope, far_slope, moved = trial, trial.slope, far_slope / (2 if moved == "near" else 1), "near"
        else:
            far, far_slope, near_slope, moved = trial, trial.slope, near_slope / (2 if moved == "far" else 1), "far"
    at_zero = far.frequency == 0 and far.value >= near.value * (1 - 1e-13)
    best = far if at_zero or far.value > near.value else near
    return Peak(best.value, float(best.frequency))


def climb_from_samples(system: DenseSystem, frequencies: Array, floor: float = 0.0, most: int = 6) -> list[Peak]:
    """The peaks above the highest local maxima among samples, leaving out the samples below `floor`."""
    frequencies = np.unique(np.abs(frequencies))
    gains = system.gain(frequencies)
    padded = np.concatenate([[-1], gains, [-1]])
    (tops,) = np.nonzero((gains > padded[:-2]) & (gains >= padded[2:]) & (gains >= floor))
    return [climb(system, float(frequencies[k])) for k in tops[np.argsort(-gains[tops])][:most]]


def distinct(peaks: list[Peak]) -> list[Peak]:
    """The highest few, each once and highest first. A finite frequency wins a tie with infinity."""
    kept: list[Peak] = []
    for peak in sorted(peaks, key=lambda peak: -peak.value * (1 - 1e-14 * math.isinf(peak.frequency))):
        if not any(math.isclose(peak.frequency, other.frequency, rel_tol=1e-6) for other in kept):
            kept.append(peak)
    return kept[:_MOST_PEAKS]
