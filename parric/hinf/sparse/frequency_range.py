"""The frequencies of a large system that the level-set test has to cover."""

from functools import partial

import numpy as np

from parric.hinf.sparse.cover import Cover
from parric.hinf.sparse.dissipation import dissipation
from parric.hinf.sparse.level_test import level_test
from parric.hinf.sparse.team import Team
from parric.linalg.spectra.exclusion import Box

# The share of the room below the level that the delayed terms may take where they are left out.
_DELAYED_SHARE = 0.75


def frequency_range(team: Team, level: float, budget: int) -> tuple[float, float, int]:
    """Collective. The frequency up to which the level is still to be tested, the one above which a bound keeps G
    below the level, and the number of shifts spent on the range between the two.

    With delays a shift reaches a few times 1 / tau, and without them in proportion to its frequency. So where the
    delayed terms hardly matter any more, the system without them is tested, at a level lowered by what they can add.
    """
    problem = team.problem
    assert problem.D is not None
    longest, feedthrough = max((*problem.tau, problem.tau_D)), float(np.linalg.norm(problem.D, 2))
    change = _DELAYED_SHARE * (level - feedthrough) if problem.tau else 0.0
    jobs = [lambda system: dissipation(system).gain_frequency(level - feedthrough)]
    if problem.tau:
        jobs.append(lambda system: dissipation(system).undelayed_frequency(change))
    top, *rest = team.run(*jobs)
    if top == np.inf or not longest:
        return top, top, 0
    floor = rest[0] if rest else 2 / longest
    if (top - floor) * longest < 10:
        return top, top, 0

    lowered = level - change - feedthrough * bool(problem.tau_D)
    cover = Cover([Box(0.0, 0.0, floor, top)], floor / 2, True, budget)
    for shifts in cover.rounds(team.count):
        for test in team.map(partial(level_test, level=lowered, mesh_size=0), shifts):
            cover.remove(test.clearing)
            if not test.passed(lowered):
                floor = max(floor, test.clearing.above.high)
        cover.keep(floor, np.inf)
    return max([floor, *(box.high for box in cover.remaining)]), top, cover.shifts
