"""Which ADI shifts to factor next, and how often to use them, for the most progress per cost.

Each estimated eigenvalue has a need: the logarithm of the factor by which its share of the residual must still fall.
Progress is the fall of the sum of the needs. Going by the residual's norm instead would leave a part of the
spectrum as soon as another dominates, and pay for a new factorization on coming back.
"""

from dataclasses import dataclass

import numpy as np

from parric.arrays import Array

# An eigenvalue whose imaginary part is a smaller part of its size is served by real shifts.
OSCILLATING = 0.1
_USES = np.array([1, 2, 3, 4, 5, 6, 8, 10, 13, 17])
# A complex shift is solved in a real form of twice the order.
COMPLEX_COST = 2.8
# Predictions for a shift in use are rosy, because the subspace was made by it.
_KEEP_DISCOUNT = 0.85
_MOST_DAMPING = 20.0
_MOST_PAIRS = 30
# What is left at all eigenvalues adds up, so each aims below the target.
_MARGIN = 10.0
# Shifts in one step must differ, or its blocks become dependent.
_LEAST_DISTANCE = 0.2


@dataclass(frozen=True)
class Spectrum:
    """Estimates of eigenvalues, the residual's share in each, and how far each may be off.

    A conjugate pair stands once, with both shares.
    """

    values: Array
    shares: Array
    errors: Array


@dataclass(frozen=True)
class Costs:
    """`factorization` is in units of one real step; `slots` shifts are worked on at the same time."""

    factorization: float
    slots: int
    iterative: bool = False


def price_of(shifts: list[complex]) -> float:
    """Of a step with all of them at once, in real steps."""
    return COMPLEX_COST if any(shift.imag for shift in shifts) else 1.0


def needs(spectrum: Spectrum, reduction: float) -> Array:
    need = np.log(_MARGIN * np.maximum(spectrum.shares * reduction, 1e-300))
    return need + max(0.0, 1.0 - need.max())


def damping(shifts: Array, spectrum: Spectrum) -> Array:
    """By how much each shift, with its conjugate, lowers the need of each eigenvalue."""
    q, z, blur = shifts[:, None], spectrum.values, _blur(spectrum) ** 2

    def factor(q: Array) -> Array:
        return (abs(z - q.conj()) ** 2 + blur) / (abs(z + q) ** 2 + blur)

    both = factor(q) * np.where(q.imag != 0, factor(q.conj()), 1)
    return -np.log(np.maximum(both, np.exp(-_MOST_DAMPING)))


def _blur(spectrum: Spectrum) -> Array:
    return np.minimum(0.3 * spectrum.errors, 0.5 * spectrum.values.imag)


def plan(spectrum: Spectrum, need: Array, held: list[complex], costs: Costs) -> tuple[list[complex], int]:
    """The shifts for the next step, and the number of steps to use them for."""
    values, sizes = spectrum.values, abs(spectrum.values)
    # Iterative solves get cheaper as the residual's norm falls, so there the largest shares count for more.
    weights = 1 + costs.iterative * len(values) * spectrum.shares
    need = weights * need
    real = -np.geomspace(sizes.min(), sizes.max(), 2 + int(4 * np.log(sizes.max() / sizes.min()))) + 0j
    offers = [_best_offer(real, weights * damping(real, spectrum), 1.0, need, costs)]
    neediest = np.argsort(-need * (values.imag > OSCILLATING * sizes), kind="stable")[:_MOST_PAIRS]
    neediest = neediest[(values.imag > OSCILLATING * sizes)[neediest] & (need[neediest] > 0)]
    pairs = (-np.hypot(values.real, _blur(spectrum)) + 1j * values.imag)[neediest]
    if len(pairs) and not costs.iterative:
        broader = [pairs.imag * (1j - ratio) for ratio in (0.3, 0.1, 0.03)]
        candidates = np.concatenate([real, pairs, *broader])
        offers.append(_best_offer(candidates, damping(candidates, spectrum), COMPLEX_COST, need, costs))
    if held:
        progress = _total(need) - _total(need - weights * damping(np.array(held), spectrum).sum(axis=0))
        offers.append((_KEEP_DISCOUNT * float(progress) / price_of(held), held, 1))
    return max(offers, key=lambda offer: offer[0])[1:]


def _best_offer(
    candidates: Array, gains: Array, price: float, need: Array, costs: Costs
) -> tuple[float, list[complex], int]:
    """Progress per cost, shifts and uses. For each number of uses, the slots are filled greedily."""
    # Estimates of oscillating modes are too rough to bet many steps on.
    uses = _USES if price == 1 else _USES[np.less_equal(_USES, 1 + costs.factorization)]
    left = np.tile(need, (len(uses), 1))
    allowed = np.ones((len(uses), len(candidates)), bool)
    chosen = []
    for slot in range(costs.slots):
        after = np.where(allowed, _total(left[:, None, :] - uses[:, None, None] * gains), np.inf)
        picks = after.argmin(axis=1)
        useful = (after.min(axis=1) < _total(left)) | (slot == 0)
        shifts = candidates[picks][:, None]
        chosen.append(np.where(useful, shifts[:, 0], np.nan))
        left = left - (useful * uses)[:, None] * gains[picks]
        allowed &= abs(candidates - shifts) > _LEAST_DISTANCE * abs(candidates + shifts.conj())
    rates = (_total(need) - _total(left)) / (price * (costs.factorization + uses))
    best = rates.argmax()
    return rates[best], [complex(shifts[best]) for shifts in chosen if np.isfinite(shifts[best])], int(uses[best])


def _total(need: Array) -> Array:
    return np.maximum(need, 0).sum(axis=-1)
