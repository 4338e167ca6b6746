"""Chebyshev collocation of a signal's history, and the rational function p_N that it puts in place of exp."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from parric.arrays import Array

# The error of p_N at the cut-off frequency, as in section 4.3 of the paper.
CUTOFF_ERROR = 0.1


@dataclass(frozen=True, eq=False)
class Mesh:
    """The values h of a signal w at the mesh points other than 0 follow h' = dynamics h + inflow w.

    `points[0]` is 0. The signal's future is the mirror image of its past: both matrices change sign.
    """

    points: Array
    barycentric: Array
    differentiation: Array

    @property
    def size(self) -> int:
        return len(self.points) - 1

    @property
    def dynamics(self) -> Array:
        return self.differentiation[1:, 1:]

    @property
    def inflow(self) -> Array:
        return self.differentiation[1:, 0]

    def stretched(self, span: float) -> "Mesh":
        return replace(self, points=self.points * span, differentiation=self.differentiation / span)

    def interpolation(self, delay: float) -> Array:
        """The weights that give w(-delay) from w(0) and h."""
        gaps = -delay - self.points
        hits = np.abs(gaps) <= 1e-17 * np.abs(self.points).max()
        weights = hits.astype(float) if hits.any() else self.barycentric / gaps
        return weights / weights.sum()

    def p(self, delays: Array, s: complex) -> Array:
        """p_N(-delay; s), which stands for exp(-s delay), for each of the delays."""
        values = np.append(1, np.linalg.solve(s * np.eye(self.size) - self.dynamics, self.inflow))
        return np.array([self.interpolation(delay) @ values for delay in delays])


def _chebyshev(points: Array, origin: int) -> Mesh:
    weights = (-1.0) ** np.arange(len(points))
    weights[[0, -1]] /= 2
    points, weights = np.roll(points, -origin), np.roll(weights, -origin)
    gaps = points[:, None] - points + np.eye(len(points))
    differentiation = weights / weights[:, None] / gaps
    differentiation -= np.diag(differentiation.sum(axis=1))
    return Mesh(points, weights, differentiation)


def symmetric_mesh(N: int) -> Mesh:
    """The paper's 2N + 1 points (4.1) on [-1, 1]."""
    return _chebyshev(np.sin(np.arange(-N, N + 1) * np.pi / (2 * N)), N)


def past_mesh(size: int) -> Mesh:
    """size + 1 points on [-1, 0]. No signal is needed on both sides of 0, so half the points do as well."""
    return _chebyshev(-(np.sin(np.arange(size + 1) * np.pi / (2 * size)) ** 2), 0)


def _accurate_up_to(mesh: Mesh, error: float) -> float:
    """The frequency at which p_N first differs from exp by `error` somewhere on the mesh's past."""
    delays = np.linspace(0, 1, 8 * mesh.size + 1)
    weights = np.array([mesh.interpolation(delay) for delay in delays])
    low, high = 0.0, 2.0 * mesh.size + 2
    while high - low > 1e-4 * high:
        s = 0.5j * (low + high)
        values = np.append(1, np.linalg.solve(s * np.eye(mesh.size) - mesh.dynamics, mesh.inflow))
        if np.abs(weights @ values - np.exp(-s * delays)).max() < error:
            low = s.imag
        else:
            high = s.imag
    return low


@lru_cache
def cutoff_frequency(N: int, error: float = CUTOFF_ERROR) -> float:
    """The cut-off frequency (4.13), for a longest delay of 1."""
    return _accurate_up_to(symmetric_mesh(N), error)


def N_for_cutoff(frequency: float) -> int:
    """The smallest N with at least this cut-off frequency, for a longest delay of 1."""
    N = max(1, int(frequency / 2))
    while cutoff_frequency(N) < frequency:
        N += 1 + int((frequency - cutoff_frequency(N)) / 2.5)
    return N


@lru_cache
def trusted_radius(size: int) -> float:
    """Up to this frequency `past_mesh(size)` gives exp to 1e-11."""
    return _accurate_up_to(past_mesh(size), 1e-11)
