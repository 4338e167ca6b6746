"""The norm of a dense system: predict, correct, and then test the level wherever a higher peak can lie."""

import logging

import numpy as np

from parric.arrays import Array
from parric.delay.corrector import Peak, climb, climb_from_samples, distinct, gauss_newton
from parric.delay.dense import DenseSystem
from parric.delay.envelope import Band, peak_bands
from parric.delay.mesh import N_for_cutoff, symmetric_mesh
from parric.delay.predictor import PREDICTORS
from parric.delay.search import Search, Settings
from parric.delay.windows import Tiling, Window

logger = logging.getLogger(__name__)

# An automatic N keeps the predictor's operator below this order; windows reach beyond its cut-off frequency.
_PREDICTOR_ORDER = 200
_DEFAULT_N = 15
# Gauss-Newton solves least-squares problems of order 4n.
_GAUSS_NEWTON_UP_TO = 40


def dense_norm(system: DenseSystem, roots: Array, settings: Settings) -> Search:
    """The supremum of the largest singular value on the imaginary axis. `roots` hint at where peaks are."""
    grid = frequency_grid(system, roots, 12)
    peaks = distinct([Peak(system.feedthrough, np.inf), *climb_from_samples(system, np.append(grid, roots.imag))])
    if peaks[0].value == 0:
        # An analytic function that vanishes at all these points is zero.
        return Search([Peak(0.0, 0.0)], 0.0, 0, grid[-1], "", 0, grid, system.singular_values(grid))

    tiling = Tiling(system.hamiltonian(2 * peaks[0].value))
    peaks, bands = _narrowed(system, tiling, peaks, settings.tol)
    predicted, N = None, 0
    if system.longest_delay or settings.predictor:
        predicted, N, corrected = _predict_and_correct(system, peaks, bands, settings)
        peaks = distinct(peaks + corrected)

    budget, shifts, reached = settings.max_shifts or tiling.budget, 0, 0.0
    while (remaining := [(max(low, reached), high) for low, high in bands if high > reached]) and shifts < budget:
        level = peaks[0].value * (1 + settings.tol)
        for window in tiling.windows(system.hamiltonian(level), remaining):
            shifts += 1
            peaks = distinct(peaks + climb_from_samples(system, _probes(window), floor=0.999 * level))
            if peaks[0].value > level:
                logger.info("a higher peak, %.10g, lies at frequency %.7g", *peaks[0])
                if tiling.radius < np.inf and tiling.count(remaining) > 8:
                    peaks, bands = _narrowed(system, tiling, peaks, settings.tol)
                break
            reached = window.high
            if shifts == budget:
                break

    reason = ""
    if remaining:
        reached, top = remaining[0][0], remaining[-1][1]
        where = f"up to frequency {top:.4g}" if top < np.inf else "at any higher frequency"
        reason = f"a higher peak may lie {where}, and {budget} shifts (max_shifts) did not reach that far"
    else:
        # Further on, the norms of the matrices alone keep G below the level.
        margin = peaks[0].value * (1 + settings.tol) - system.feedthrough
        reached = float(system.speed + np.linalg.norm(system.B) * np.linalg.norm(system.C) / margin)
    grid = plot_grid(system, roots, peaks)
    predicted = peaks[0].value if predicted is None else predicted
    return Search(peaks, predicted, N, reached, reason, shifts, grid, system.singular_values(grid))


def frequency_grid(system: DenseSystem, roots: Array, per_decade: int) -> Array:
    """Zero, the resonances of A, a geometric grid over the system's time scales, and the first periods of its delay."""
    poles = system.undelayed_poles
    scales = np.abs([*poles, *roots, system.speed])
    low, high = max(scales[scales > 0].min() / 30, 1e-18 * system.speed), 10 * system.speed
    parts = [np.zeros(1), poles.imag[poles.imag > 0], np.geomspace(low, high, int(per_decade * np.log10(high / low)))]
    if system.longest_delay:
        parts.append(np.linspace(0, min(40 / system.longest_delay, high), 8 * per_decade))
    return np.unique(np.concatenate(parts))


def plot_grid(system: DenseSystem, roots: Array, peaks: list[Peak]) -> Array:
    tops = [peak.frequency for peak in peaks if peak.frequency < np.inf]
    return np.union1d(frequency_grid(system, roots, 40), tops)


def sample_bands(bands: list[Band], count: int) -> Array:
    """About `count` frequencies in the finite bands, unevenly spaced so as not to beat against a delay's period."""
    finite = [band for band in bands if band[1] < np.inf]
    shares = np.arange(1, 2 + count // max(len(finite), 1)) * (np.sqrt(5) - 1) / 2 % 1
    return np.concatenate([[0.0], *(low + (high - low) * shares for low, high in finite)])


def _narrowed(system: DenseSystem, tiling: Tiling, peaks: list[Peak], tol: float) -> tuple[list[Peak], list[Band]]:
    """The bands that hold any higher peak. Samples in them raise the level, which narrows them in turn."""
    if tiling.radius == np.inf:
        return peaks, [(0.0, np.inf)]
    for _ in range(8):
        level = peaks[0].value * (1 + tol)
        bands = peak_bands(system, level, tiling.radius)
        peaks = distinct(peaks + climb_from_samples(system, sample_bands(bands, 300), floor=level / 2))
        if peaks[0].value <= level or tiling.count(bands) <= 4:
            break
    return peaks, bands


def _predict_and_correct(
    system: DenseSystem, peaks: list[Peak], bands: list[Band], settings: Settings
) -> tuple[float, int, list[Peak]]:
    """Algorithm 4.8, with N from the highest frequency at which a higher peak can lie."""
    N = settings.N
    if N is None:
        signals = max(system.hamiltonian(2 * peaks[0].value).signals(), 1)
        largest = max(_PREDICTOR_ORDER // (2 * signals), 3)
        top = bands[-1][1] * system.longest_delay if bands and system.longest_delay else 0.0
        N = min(max(N_for_cutoff(min(top, 2.0 * largest)), _DEFAULT_N), largest)
    mesh = symmetric_mesh(N).stretched(system.longest_delay or 1.0)
    candidates = np.array([peak.frequency for peak in peaks[:4] if peak.frequency < np.inf])
    prediction = PREDICTORS[settings.predictor or "criss-cross"](system, mesh, candidates, 1e-6)
    logger.info("N = %d predicts %.7g", N, prediction.value)
    corrected = []
    for frequency in prediction.frequencies[:4]:
        start = Peak(prediction.value, float(frequency))
        stationary = gauss_newton(system, start) if system.n <= _GAUSS_NEWTON_UP_TO else None
        corrected.append(climb(system, (stationary or start).frequency))
    return prediction.value, N, corrected


def _probes(window: Window) -> Array:
    """Frequencies of which one lies between any two crossings of the level.

    Every eigenvalue counts as a crossing, so no tolerance has to say which ones are imaginary.
    """
    marks = window.eigenvalues.imag
    ends = [window.low, window.high if window.high < np.inf else 2 * np.abs(window.eigenvalues).max()]
    marks = np.unique([*ends, *marks[(marks > window.low) & (marks < window.high)]])
    return np.concatenate([marks, (marks[:-1] + marks[1:]) / 2, np.sqrt(marks[1:-1] * marks[2:])[-2:]])
