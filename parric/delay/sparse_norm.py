"""The norm of a large system: find a peak by projection, then test its level on the full operator."""

import logging
from collections.abc import Callable
from functools import partial

import numpy as np

from parric.arrays import Array
from parric.delay.corrector import Peak
from parric.delay.cover import Cover
from parric.delay.dense_norm import sample_bands
from parric.delay.dissipation import dissipation
from parric.delay.envelope import Band
from parric.delay.level_test import level_test
from parric.delay.projection import projection
from parric.delay.search import Search, Settings
from parric.delay.sparse import SparseSystem, Team
from parric.linalg.exclusion import Box

logger = logging.getLogger(__name__)


def sparse_norm(
    team: Team, roots: Array, settings: Settings, budget: int, envelope: Callable[[float], list[Band]] | None = None
) -> Search:
    """Collective. `envelope` gives the bands where a level can be exceeded, if the system is small enough for it."""
    problem = team.problem
    longest = max((*problem.tau, problem.tau_D))
    mesh_size = int(np.clip(2 * (settings.N or 0), 32, 48)) if longest else 0
    scale = min((abs(root) for root in roots if root), default=1 / longest if longest else 1.0)
    peaks = _search(team, [0.0, *np.unique([scale, *roots.imag[roots.imag > 0][:2]])], roots.imag)
    bands: list[Band] = []
    top, shifts = 0.0, 0
    if peaks[0].value > 0:
        level = peaks[0].value * (1 + settings.tol)
        logger.info("projection finds %.10g at frequency %.7g", *peaks[0])
        if envelope is None:
            top, bands, shifts = _range(team, level, longest, budget)
        else:
            bands = envelope(level)
            top = max((high for _, high in bands), default=0.0)
        finite = [band for band in bands if band[1] < np.inf]
        reach = max((high for _, high in finite), default=scale)
        seeds = reach * np.array([0.1, 0.4, 1]) if envelope is None else [sum(band) / 2 for band in finite[:6]]
        peaks = _search(team, list(seeds), np.append(sample_bands(bands, 150), roots.imag))
        logger.info("testing the level up to frequency %.4g", reach)

    boxes = [Box(0.0, 0.0, low, min(high, 1e30)) for low, high in bands]
    cover = Cover(boxes, min(2 / longest if longest else np.inf, 2 * scale), not longest, budget)
    reason = ""
    for round_ in cover.rounds(team.count):
        level = peaks[0].value * (1 + settings.tol)
        tests = team.map(partial(level_test, level=level, mesh_size=mesh_size), round_)
        suspects = [frequency for test in tests for frequency in test.crossings]
        suspects += [test.clearing.shift.point.imag for test in tests if test.gain >= level]
        if suspects:
            ((peaks, settled),) = team.run(partial(_follow, frequencies=suspects))
            if not settled and peaks[0].value <= level:
                reason = "the climb from a frequency where the level may be crossed did not converge"
        for test in tests:
            # Where the level may have been crossed, a new one needs a new test.
            if test.passed(level) or (peaks[0].value <= level and test.gain < level):
                cover.remove(test.clearing)
        if peaks[0].value > level:
            logger.info("a higher peak, %.10g, lies at frequency %.7g", *peaks[0])
        if cover.remaining:
            logger.info("%d shifts: no higher peak up to frequency %.4g", cover.shifts, cover.remaining[0].low)

    tested = 0.0 if reason else max(top, *(2 * peak.frequency for peak in peaks if peak.frequency < np.inf), scale)
    if cover.remaining and not reason:
        tested, end = cover.remaining[0].low, bands[-1][1]
        where = f"up to frequency {end:.4g}" if end < np.inf else "at any higher frequency"
        reason = f"a higher peak may lie {where}, and {budget} shifts (max_shifts) did not reach that far"
    shown = min(max(tested, 10 * scale), 1e4 * max(scale, *(high for _, high in bands[:1]), 0))
    ((predicted, curve),) = team.run(lambda s: (projection(s).predicted, projection(s).curve(roots, shown)))
    return Search(peaks, predicted, mesh_size // 2, float(tested), reason, shifts + cover.shifts, *curve)


def _search(team: Team, seeds: list[float], hints: Array) -> list[Peak]:
    def search(system: SparseSystem) -> list[Peak]:
        projection(system).search(seeds, hints)
        return projection(system).peaks

    return team.run(search)[0]


def _follow(system: SparseSystem, frequencies: list[float]) -> tuple[list[Peak], bool]:
    settled = [projection(system).follow(float(frequency)) for frequency in frequencies]
    return projection(system).peaks, all(settled)


def _range(team: Team, level: float, longest: float, budget: int) -> tuple[float, list[Band], int]:
    """A frequency above which G stays below the level, the band that is left to test, and the shifts spent on it.

    With delays a shift reaches a few times 1 / tau, and without them in proportion to its frequency. So where the
    delayed terms hardly matter any more, the system without them is tested, at a level lowered by what they can add.
    """
    problem = team.problem
    assert problem.D is not None
    feedthrough = float(np.linalg.norm(problem.D, 2))
    change = (level - feedthrough) * (0.6 if problem.tau else 0.0)
    jobs = [lambda system: dissipation(system).gain_frequency(level - feedthrough)]
    jobs += [lambda system: dissipation(system).undelayed_frequency(change)] * bool(problem.tau)
    top, *rest = team.run(*jobs)
    floor = min([top, *rest]) if rest else 2 / longest if longest else top
    if top == np.inf or (top - floor) * longest < 10:
        return top, [(0.0, top)], 0

    lowered = level - change - feedthrough * bool(problem.tau_D)
    cover = Cover([Box(0.0, 0.0, floor, top)], floor / 2, True, budget)
    for round_ in cover.rounds(team.count):
        for test in team.map(partial(level_test, level=lowered, mesh_size=0), round_):
            cover.remove(test.clearing)
            if not test.passed(lowered):
                floor = max(floor, test.clearing.above.high)
        cover.remove_below(floor)
    return top, [(0.0, max([floor, *(box.high for box in cover.remaining)]))], cover.shifts
