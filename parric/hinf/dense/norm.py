"""The norm of a dense system: predict, correct, and then test the level wherever a higher peak can lie."""

import logging

import numpy as np

from parric.arrays import Array
from parric.errors import InputError
from parric.hinf.corrector import Peak, climb, climb_from_samples, distinct, gauss_newton
from parric.hinf.dense.envelope import Band, peak_bands
from parric.hinf.dense.pencil import hamiltonian, nearest_to_axis
from parric.hinf.dense.predictor import PREDICTORS
from parric.hinf.dense.windows import Tiling, Window
from parric.hinf.mesh import N_for_cutoff, symmetric_mesh
from parric.hinf.search import Search, Settings, out_of_shifts
from parric.system.dense import DenseSystem

logger = logging.getLogger(__name__)

# An automatic N keeps the predictor's operator below this order; windows reach beyond its cut-off frequency.
_PREDICTOR_ORDER = 200
_DEFAULT_N = 15
_LARGEST_ORDER = 5000
# Gauss-Newton solves least-squares problems of order 4n.
_GAUSS_NEWTON_UP_TO = 40


def dense_norm(system: DenseSystem, roots: Array, settings: Settings) -> Search:
    """The supremum of the largest singular value on the imaginary axis. `roots` hint at where peaks are."""
    grid = frequency_grid(system, roots, 12)
    peaks = distinct([Peak(system.feedthrough, np.inf), *climb_from_samples(system, np.append(grid, roots.imag))])
    if peaks[0].value == 0:
        # An analytic function that vanishes at all these points is zero.
        return Search([Peak(0.0, 0.0)], 0.0, 0, grid[-1], "", 0, grid, system.singular_values(grid))

    tiling = Tiling(hamiltonian(system, 2 * peaks[0].value))
    peaks, bands = _narrowed(system, tiling, peaks, settings.tol)
    predicted, N = None, 0
    if system.longest_delay or settings.predictor:
        predicted, N, corrected = _predict_and_correct(system, peaks, bands, settings)
        peaks = distinct(peaks + corrected)

    budget, shifts, reached = settings.max_shifts or tiling.budget, 0, 0.0
    while (remaining := [(max(low, reached), high) for low, high in bands if high > reached]) and shifts < budget:
        level = peaks[0].value * (1 + settings.tol)
        for window in tiling.windows(hamiltonian(system, level), remaining):
            shifts += 1
            peaks = distinct(peaks + climb_from_samples(system, _probes(system, window), floor=0.999 * level))
            if peaks[0].value > level:
                logger.info("a higher peak, %.10g, lies at frequency %.7g", *peaks[0].in_user_time())
                if tiling.radius < np.inf and tiling.count(remaining) > 8:
                    peaks, bands = _narrowed(system, tiling, peaks, settings.tol)
                break
            reached = window.high
            if shifts == budget:
                break

    reason = ""
    if remaining:
        reached, reason = remaining[0][0], out_of_shifts(remaining[-1][1], budget)
    else:
        reached = system.top_frequency(peaks[0].value * (1 + settings.tol))
    grid = plot_grid(system, roots, peaks)
    predicted = peaks[0].value if predicted is None else predicted
    return Search(peaks, predicted, N, reached, reason, shifts, grid, system.singular_values(grid))


def frequency_grid(system: DenseSystem, roots: Array, per_decade: int) -> Array:
    """Zero, the resonances of A, a geometric grid over the system's time scales, and the first periods of its delay."""
    poles = system.undelayed_poles
    scales = np.abs([*poles, *roots, system.speed])
    low, high = max(scales[scales > 0].min() / 30, 1e-18 * system.speed), 10 * system.speed
    most = system.affordable * per_decade // 20
    resonances = poles[poles.imag > 0]
    resonances = resonances[np.argsort(np.abs(resonances.real))[:most]].imag
    parts = [np.zeros(1), resonances, np.geomspace(low, high, min(int(per_decade * np.log10(high / low)), most))]
    if system.longest_delay:
        parts.append(np.linspace(0, min(40 / system.longest_delay, high), min(8 * per_decade, most)))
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
        samples = sample_bands(bands, min(300, system.affordable))
        peaks = distinct(peaks + climb_from_samples(system, samples, floor=level / 2))
        if peaks[0].value <= level or tiling.count(bands) <= 4:
            break
    return peaks, bands


def _predict_and_correct(
    system: DenseSystem, peaks: list[Peak], bands: list[Band], settings: Settings
) -> tuple[float, int, list[Peak]]:
    """Algorithm 4.8, with N from the highest frequency at which a higher peak can lie."""
    N, signals = settings.N, max(hamiltonian(system, 2 * peaks[0].value).signals(), 1)
    if N is not None and 2 * N * signals > _LARGEST_ORDER:
        raise InputError(
            f"N = {N} makes an operator of order {2 * N * signals + 2 * system.n}, too large for the dense method; "
            f"higher frequencies are tested whatever N is"
        )
    if N is None:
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


def _probes(system: DenseSystem, window: Window) -> Array:
    """Frequencies of which one lies between any two crossings of the level.

    Where that is affordable every eigenvalue counts as a crossing, so no tolerance has to say which are imaginary.
    """
    inside = (window.eigenvalues.imag > window.low) & (window.eigenvalues.imag < window.high)
    marks = nearest_to_axis(window.eigenvalues[inside], system.affordable // 2, window.rounding).imag
    ends = [window.low, window.high if window.high < np.inf else 2 * np.abs(window.eigenvalues).max()]
    marks = np.unique([*ends, *marks])
    return np.concatenate([marks, (marks[:-1] + marks[1:]) / 2, np.sqrt(marks[1:-1] * marks[2:])[-2:]])
