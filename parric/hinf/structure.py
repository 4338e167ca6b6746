"""The norm of a large structure, from its surrogate.

With b and c the forces that the surrogate leaves over, G = Gk + c' X b for some X of norm at most 1. By the small-gain
theorem, |G| stays below any level that [Gk, sqrt(level) c'; sqrt(level) b, 0] stays below. That system is small, so
one dense level-set test covers all frequencies, and the high modes need only be too weak to matter, not resolved.
"""

import logging
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.linalg

from parric.hinf.dense.norm import dense_norm
from parric.hinf.result import HinfResult
from parric.hinf.search import Search, Settings
from parric.hinf.verdict import verdict
from parric.linalg.ranks import on_root
from parric.system.dense import DenseSystem, standard_form
from parric.system.stability.roots import Root, Stability, make_root, rightmost
from parric.system.structure.surrogate import LeftOver, Surrogate

logger = logging.getLogger(__name__)

_FIRST_ACCURACY, _LAST_ACCURACY = 1e-2, 1e-14
# A pole of the surrogate is one of the structure if the force that its mode leaves moves it by less than this part.
_SETTLED_POLE = 1e-7
_STEPS_AT_PEAK = 2


def structure_norm(surrogate: Surrogate, settings: Settings) -> HinfResult:
    """Collective. For a surrogate that has an energy."""
    comm, accuracy = surrogate.structure.rows.comm, _FIRST_ACCURACY
    while True:
        surrogate.grow(accuracy)
        left_over = surrogate.left_over()
        last = surrogate.finished or accuracy <= _LAST_ACCURACY
        frequency, sharp, clear = on_root(comm, partial(_outlook, surrogate.system, left_over, settings.tol))
        if last or (sharp and clear):
            search, stability = on_root(comm, partial(_search, surrogate.system, left_over, settings))
            logger.info("projection finds %.10g at frequency %.7g", *search.peaks[0].in_user_time())
            if last or not search.reason:
                return verdict("projection", stability, search, settings)
        accuracy /= 3 if clear and not sharp else 10
        for _ in range(0 if sharp else _STEPS_AT_PEAK):
            if not surrogate.space.full:
                surrogate.space.step(0.0, frequency)


def _outlook(system: DenseSystem, left_over: LeftOver, tol: float) -> tuple[float, bool, bool]:
    """From samples: the peak's frequency, whether G is known well enough there, and whether the rest seems below it."""
    gains, (of_b, of_c) = system.gain(left_over.grid), left_over.sampled
    peak = int(gains.argmax())
    room, balance = np.maximum(gains[peak] - gains, 0) + tol / 8 * gains[peak], (of_c.max() or 1) / (of_b.max() or 1)
    # What b and c add to the norm of the test's system, at most.
    added = balance * of_b**2 + of_c**2 / balance
    return float(left_over.grid[peak]), bool(added[peak] <= room[peak]), bool((added <= room + added[peak]).all())


def _search(system: DenseSystem, left_over: LeftOver, settings: Settings) -> tuple[Search, Stability]:
    stability, finer = Stability(_settled_roots(left_over.forces), "proved"), replace(settings, tol=settings.tol / 4)
    search = dense_norm(system, stability.values, finer)
    (norm, frequency), room = search.peaks[0], finer.tol * search.peaks[0].value
    error = np.multiply(*left_over.sizes(np.array([frequency])))[0] if frequency < np.inf else 0.0
    if error > room:
        return replace(
            search, reason=f"the projection may be off by {error:.1e} at the peak", tested_up_to=0.0
        ), stability
    if search.reason or left_over.bound <= room:
        return search, stability
    outer = dense_norm(_with_left_over(system, left_over, norm), np.array([1j * min(frequency, system.speed)]), finer)
    excess, shifts = outer.peaks[0].value - norm, search.shifts + outer.shifts
    if outer.reason or excess > 2 * room:
        reason = outer.reason or f"what the projection leaves out may add {excess:.1e} to the norm"
        return replace(search, reason=reason, tested_up_to=0.0, shifts=shifts), stability
    return replace(search, shifts=shifts), stability


def _with_left_over(system: DenseSystem, left_over: LeftOver, level: float) -> DenseSystem:
    """The states are those of Gk and b, those of c', and those of b's weight (s + d) / (s + w)^2."""
    forces, m, w = left_over.forces, left_over.inputs, left_over.corner
    of_b, of_c = (sizes.max() or 1.0 for sizes in left_over.sampled)
    to_b, to_c = float(np.sqrt(level * of_c / of_b)), float(np.sqrt(level * of_b / of_c))
    n, q = system.n, len(forces.C)
    I = np.eye(q)
    A = scipy.linalg.block_diag(system.A, system.A.T, np.block([[-w * I, 0 * I], [w * I, -w * I]]))
    B = np.vstack([scipy.linalg.block_diag(system.B, to_c * forces.C.T), np.zeros((2 * q, m + q))])
    A[2 * n : 2 * n + q, :n], B[2 * n : 2 * n + q, :m] = to_b * forces.C, to_b * forces.D[:, :m]
    C = scipy.linalg.block_diag(np.hstack([system.C, forces.B[:, m:].T]), np.kron([[1, left_over.rate / w - 1]], I))
    D = np.block([[system.D, to_c * forces.D[:, m:].T], [np.zeros((q, m + q))]])
    return standard_form(None, [A], (), B, C, D, 0.0)


def _settled_roots(forces: DenseSystem) -> list[Root]:
    modal = forces.diagonalized
    values, vectors = np.linalg.eig(forces.A) if modal is None else (modal.poles, modal.right)
    errors = np.linalg.norm(forces.C @ vectors, axis=0) ** 2
    settled = (errors <= _SETTLED_POLE * np.abs(values)) & (values.imag >= 0) & (values.real < 0)
    return rightmost(make_root(value, 0.0) for value in values[settled])
