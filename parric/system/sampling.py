"""Where to sample the frequency response of a small system."""

import numpy as np

from parric.arrays import Array
from parric.system.dense import DenseSystem

_PER_DECADE = 30


def largest(responses: Array) -> Array:
    """The largest singular value of each matrix."""
    finite = np.isfinite(responses).all(axis=(1, 2))
    sizes = np.full(len(responses), np.inf)
    if finite.any():
        sizes[finite] = np.linalg.svd(responses[finite], compute_uv=False)[:, 0]
    return sizes


def response_grid(*systems: DenseSystem) -> Array:
    """Zero, a geometric grid over the poles, and points on and beside each sharp resonance."""
    poles = np.concatenate([system.undelayed_poles for system in systems])
    sizes = abs(poles[poles != 0]) if poles.any() else np.ones(1)
    low, high = sizes.min() / 30, 30 * sizes.max()
    count = int(_PER_DECADE * np.log10(high / low))
    return np.unique(np.concatenate([[0.0], np.geomspace(low, high, count), resonances(poles)]))


def resonances(poles: Array) -> Array:
    sharp = poles[poles.imag > 5 * abs(poles.real)]
    return (sharp.imag[:, None] + abs(sharp.real)[:, None] * np.array([-1.0, 0.0, 1.0])).ravel()
