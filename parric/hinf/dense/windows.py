"""Covering frequency bands with dense discretizations.

One discretization of a wide band costs the cube of its width. A pencil centred on a window of the band is as accurate
there as the original is around zero, so a row of windows costs in proportion to the width.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from parric.arrays import Array
from parric.hinf.dense.envelope import Band
from parric.hinf.dense.pencil import DelayPencil
from parric.hinf.mesh import Mesh, past_mesh, trusted_radius
from parric.linalg.blocks.lowrank import EPS

_SIZES = (8, 10, 12, 16, 20, 26, 32)
_COMFORTABLE_ORDER = 130
# The work of all windows together, in cubes of their order: about 20 seconds.
_WORK = 4e9


@dataclass(frozen=True)
class Window:
    """The eigenvalues of a discretization, on `mesh`, that is accurate for the frequencies from `low` to `high`."""

    low: float
    high: float
    centre: float
    mesh: Mesh
    eigenvalues: Array
    # The size of the rounding errors in the pencil.
    rounding: float


class Tiling:
    """The windows for pencils of one shape."""

    def __init__(self, pencil: DelayPencil) -> None:
        self.longest_delay = max((abs(t) for t, _ in pencil.terms), default=0.0)
        n, signals = len(pencil.M0), pencil.signals()
        self.size = max(size for size in _SIZES if size <= 12 or n + size * signals <= max(_COMFORTABLE_ORDER, 2 * n))
        self.order = n + self.size * signals
        self.radius = trusted_radius(self.size) / self.longest_delay if signals else np.inf

    @property
    def budget(self) -> int:
        """How many windows can be done in a bounded time."""
        return max(int(_WORK / (self.order + 70) ** 3), 12)

    def count(self, bands: list[Band]) -> float:
        """About how many windows the bands take."""
        return sum(1 + (high - low) / (2 * self.radius) for low, high in bands)

    def windows(self, pencil: DelayPencil, bands: list[Band]) -> Iterator[Window]:
        """Windows over the bands, in ascending order."""
        if self.radius == np.inf:
            yield Window(0.0, np.inf, 0.0, past_mesh(1), pencil.eigenvalues(past_mesh(1)), _rounding(pencil))
            return
        reached = -1.0
        for start, stop in bands:
            while reached < stop:
                low = max(start, reached)
                # Around zero the pencil is real, which is cheaper.
                low, limit = (0.0, self.radius) if reached < 0 and low < self.radius else (low, low + 2 * self.radius)
                reached = max(min(end, limit) for begin, end in bands if begin <= limit)
                yield self._window(pencil, low, reached)

    def _window(self, pencil: DelayPencil, low: float, high: float) -> Window:
        centre = (low + high) / 2 if low else 0.0
        radius = high - centre
        size = min(size for size in _SIZES if size == self.size or trusted_radius(size) >= radius * self.longest_delay)
        # A mesh as short as a tiny delay would have huge entries, which drown the eigenvalues that count.
        span = trusted_radius(size) / max(radius, np.abs(pencil.M0).max(), 1e-300)
        mesh = past_mesh(size).stretched(max(span, self.longest_delay))
        centred = pencil.centred(1j * centre) if centre else pencil
        return Window(low, high, centre, mesh, centred.eigenvalues(mesh) + 1j * centre, _rounding(centred))


def _rounding(pencil: DelayPencil) -> float:
    return 10 * EPS * float(np.linalg.norm(pencil.M0, 1))
