"""The rightmost characteristic roots of a large system, and a search of the region where unstable ones can lie."""

import logging
from dataclasses import replace
from functools import partial

import numpy as np

from parric.arrays import Array
from parric.hinf.mesh import past_mesh, trusted_radius
from parric.hinf.sparse.cover import ARNOLDI_STEPS, Clearing, Cover, Shift, clear_around
from parric.hinf.sparse.dissipation import dissipation
from parric.hinf.sparse.inverse import RootInverse
from parric.hinf.sparse.team import SparseSystem, Team
from parric.linalg.ranks import on_root
from parric.linalg.spectra.exclusion import SLACK, Arnoldi, Box
from parric.system.dense import EPS
from parric.system.stability.roots import Root, Stability, make_root, offending, rightmost

logger = logging.getLogger(__name__)

_MESH_SIZE = 32
_CORRECTED = 4


def sparse_stability(team: Team, budget: int, proved: bool = False, hints: tuple[complex, ...] = ()) -> Stability:
    """Collective. `proved` says that stability is known already; `hints` are places to look for roots."""
    longest = max(team.problem.tau, default=0.0)
    ((dissipative, speed),) = team.run(lambda system: (dissipation(system).proves_stability(), system.speed))
    # The roots that delays move to the right lie near odd multiples of pi / tau, the lowest as a rule furthest.
    origin = min(0.1 / longest if longest else np.inf, 1e-7 * speed)
    probes = [origin, *(origin + 1j * k / longest for k in (3, 9) if longest and k < longest * speed), *hints]
    estimates = np.concatenate(team.map(_estimates_near, probes))
    roots = _corrected(team, _leading(estimates))
    if proved or dissipative or offending(roots):
        return Stability(roots, "proved")

    abscissa, frequency = team.run(lambda s: dissipation(s).root_abscissa(), lambda s: dissipation(s).root_frequency())
    if max(abscissa, frequency) == np.inf:
        return Stability(roots, "unchecked", "no bound was found on where an unstable root can lie")
    logger.info("an unstable root has a real part below %.3g and a frequency below %.3g", abscissa, frequency)
    region = Box(0.0, abscissa, 0.0, frequency)
    nearest = min((abs(root.value) for root in roots), default=frequency / 100)
    cover = Cover([region], min(2 / longest if longest else np.inf, 2 * nearest), not longest, budget)
    for shifts in cover.rounds(team.count):
        for clearing, found, suspects in team.map(partial(_examine, region=region), shifts):
            estimates = np.append(estimates, found)
            corrected = team.map(newton, list(suspects))
            roots = rightmost([*roots, *corrected, *_corrected(team, _leading(found[found.real > 0]))])
            if offending(roots):
                return Stability(roots, "checked")
            if None not in corrected:
                cover.remove(clearing)
    known = np.array([root.value for root in roots])
    fresh = [s for s in _leading(estimates) if not np.isclose(known, s, rtol=1e-3).any()]
    roots = rightmost(roots + _corrected(team, fresh))
    if not cover.remaining:
        return Stability(roots, "checked")
    reason = (
        f"an unstable root may lie between the frequencies {cover.remaining[0].low:.4g} and {frequency:.4g}, "
        f"which {budget} shifts (max_shifts) did not cover"
    )
    return Stability(roots, "unchecked", reason)


def with_root_near(team: Team, stability: Stability, frequency: float) -> Stability:
    """Collective. Add the roots behind a peak, if it lies away from those known."""
    known = stability.values
    if not 0 < frequency < np.inf or (np.abs(known.imag - frequency) <= 3 * np.abs(known.real)).any():
        return stability
    (estimates,) = team.map(_estimates_near, [(1e-4 + 1j) * frequency])
    return replace(stability, roots=rightmost(stability.roots + _corrected(team, _leading(estimates)[:2])))


def newton(system: SparseSystem, s: complex) -> Root | None:
    """Collective on a group. The root that two-sided inverse iteration with Newton steps reaches from s, if any."""
    rows, start = system.rows, s
    x = y = probe = rows.random(1).astype(complex)
    fallback = None
    for _ in range(8):
        # Just off the estimate, which may be exact.
        shift = s + 1e-9 * abs(s) + 100 * EPS * system.speed
        system.factorization.factor(list(system.coefficients(shift)))
        slope, sizes = system.coefficients(s, 1), system.row_sums @ np.abs(system.coefficients(s))
        # Newton's method stalls at a defective root, but a singular matrix still shows it.
        if rows.norm(probe) <= 1e-13 * rows.norm(sizes * system.factorization.solve(probe)[:, 0]):
            fallback = make_root(s, 100 * EPS * system.speed)
        for _ in range(3):
            x, y = system.solve_both(system.combine(slope, x), system.combine(slope, y, adjoint=True))
            x, y = x / (rows.norm(x) or 1.0), y / (rows.norm(y) or 1.0)
        residual, change = system.combine(system.coefficients(s), x), system.combine(slope, x)
        derivative = complex(rows.inner(y, change)[0, 0]) or 1e-300
        step = complex(rows.inner(y, residual)[0, 0]) / derivative
        error = min(8 * EPS * rows.sum(sizes @ np.abs(x * y)[:, 0]) / abs(derivative), 100 * EPS * system.speed)
        s -= step
        if not abs(s - start) <= abs(start) + system.speed or s.real * max(system.tau, default=0) < -300:
            break
        if abs(step) <= 1e-8 * abs(s) + error and rows.norm(residual) <= 1e-8 * rows.norm(sizes * x[:, 0]):
            return make_root(s, error)
    return fallback


def _far_side(system: SparseSystem) -> float:
    """Right of this, and for a quarter of the way back, the delayed terms have decayed to rounding errors."""
    return 48 / min(system.tau, default=np.inf)


def _arnoldi(system: SparseSystem, point: complex, seed: int) -> tuple[Arnoldi, float]:
    """A run at a shift, and how far from it the discretization can be trusted."""
    longest = 0.0 if point.real > _far_side(system) else max(system.tau, default=0.0)
    inverse = RootInverse(system, past_mesh(_MESH_SIZE).stretched(longest) if longest else None, point, seed)
    # To the left of a shift the exponentials grow, but they start as much smaller.
    limit = trusted_radius(_MESH_SIZE) / np.sqrt(2) / longest if longest else np.inf
    return Arnoldi(inverse.apply, inverse.start(ARNOLDI_STEPS), inverse.dimension, ARNOLDI_STEPS), limit


def _plausible(arnoldi: Arnoldi, point: complex, limit: float) -> Array:
    offsets, errors, _ = arnoldi.ritz()
    values = point + offsets[(errors < 1e-2) & (np.abs(offsets) < limit)]
    return values.real + 1j * np.abs(values.imag)


def _estimates_near(system: SparseSystem, point: complex) -> Array:
    arnoldi, limit = _arnoldi(system, point, 0)
    while not on_root(system.rows.comm, lambda: arnoldi.exhausted or arnoldi.steps == 24):
        arnoldi.step()
    return _plausible(arnoldi, point, limit)


def _examine(system: SparseSystem, shift: Shift, region: Box) -> tuple[Clearing, Array, Array]:
    """What one shift clears, the roots that it suggests, and the Ritz values beside which a root may hide."""
    arnoldi, limit = _arnoldi(system, shift.point, shift.seed)
    if shift.point.real > _far_side(system):
        region = region._replace(left=0.75 * _far_side(system))
    # Stopping as soon as the target is clear would leave the plane in slivers.
    clearing = clear_around(system.rows.comm, arnoldi, shift._replace(target=region), limit)
    offsets = arnoldi.ritz()[0]
    suspects = clearing.distance(shift.point + offsets) <= 2 * SLACK * np.abs(offsets)
    return clearing, _plausible(arnoldi, shift.point, limit), shift.point + offsets[suspects]


def _leading(estimates: Array) -> list[complex]:
    """The rightmost few, leaving out repeats."""
    kept: list[complex] = []
    for s in estimates[np.argsort(-estimates.real)]:
        if len(kept) < _CORRECTED and all(abs(s - other) > 1e-3 * abs(s) for other in kept):
            kept.append(complex(s.real, s.imag if s.imag > 1e-8 * abs(s) else 0))
    return kept


def _corrected(team: Team, estimates: list[complex]) -> list[Root]:
    return rightmost(team.map(newton, estimates)) if estimates else []
