"""A heated plate, by finite elements."""

from itertools import product

import numpy as np

from parric.arrays import Array, Block, Comm
from parric.gallery.assembly import banded, owned_rows
from parric.gallery.options import require_at_least, require_positive
from parric.problem.model import Problem


def heat_fem(comm: Comm, *, grid: int = 100, inputs: int = 2, outputs: int = 5, diffusivity: float = 1.0) -> Problem:
    """A square plate with heaters and sensors, by bilinear finite elements with a mass matrix: grid^2 states.

    The edge of the unit square is held at zero; -A and E are symmetric positive definite. An input is the power of a
    heater in a row at 0.2 < y < 0.4, an output the mean temperature under a sensor in a row at 0.6 < y < 0.8.

    grid: inner nodes in each direction
    inputs: number of heaters
    outputs: number of sensors
    diffusivity: thermal diffusivity
    """
    require_at_least(1, grid=grid, inputs=inputs, outputs=outputs)
    require_positive(diffusivity=diffusivity)
    rows, index = owned_rows(grid**2, comm, max(inputs, outputs))
    j, i = np.divmod(index, grid)
    h = 1 / (grid + 1)
    # The element matrices are tensor products of these one-dimensional stencils.
    mass = {-1: h / 6, 0: 2 * h / 3, 1: h / 6}
    stiffness = {-1: -1 / h, 0: 2 / h, 1: -1 / h}
    A, E = [], []
    for dj, di in product(mass, repeat=2):
        inside = (i + di >= 0) & (i + di < grid) & (j + dj >= 0) & (j + dj < grid)
        A.append((dj * grid + di, -diffusivity * (stiffness[di] * mass[dj] + mass[di] * stiffness[dj]) * inside))
        E.append((dj * grid + di, mass[di] * mass[dj] * inside))
    return Problem(
        rows,
        banded(rows, A),
        E=banded(rows, E),
        B=_patch_means(grid, i, j, inputs, 0.2, 0.4),
        Ct=_patch_means(grid, i, j, outputs, 0.6, 0.8),
    )


def _patch_means(grid: int, i: Array, j: Array, patches: int, bottom: float, top: float) -> Block:
    """The mean of the basis function at node (i, j) over the middle half of each of `patches` strips."""
    left = (np.arange(patches) + 0.25) / patches
    across = _hat_means(grid, left, left + 0.5 / patches)
    along = _hat_means(grid, np.array([bottom]), np.array([top]))
    return np.asfortranarray(across[i] * along[j])


def _hat_means(grid: int, low: Array, high: Array) -> Array:
    """The exact mean of each hat function (rows) over each interval (columns)."""

    def integral_up_to(x: Array) -> Array:
        t = np.clip(x * (grid + 1) - np.arange(1, grid + 1)[:, None], -1, 1)
        return (t - t * abs(t) / 2) / (grid + 1)

    return (integral_up_to(high) - integral_up_to(low)) / (high - low)
