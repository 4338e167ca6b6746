"""Incompressible flow: a system of index 2."""

import numpy as np

from parric.arrays import Array, Comm
from parric.gallery.assembly import banded, owned_rows
from parric.gallery.options import require_at_least, require_positive
from parric.problem.model import Problem


def oseen(comm: Comm, *, grid: int = 32, viscosity: float = 0.02, wind: float = 1.0) -> Problem:
    """Flow linearized around a uniform wind, on a staggered grid over the unit square: 3 grid^2 states.

    The left and lower sides are walls, and the others are open. Each cell has the velocity through its right face, that
    through its upper face, and its pressure; E is zero for the pressure. The two inputs are forces in x and in y on a
    patch, and the two outputs are the mean velocities on a patch downwind.

    grid: cells along a side
    viscosity: the kinematic viscosity
    wind: its speed in x; that in y is half of it, and 0 gives Stokes flow
    """
    require_at_least(4, grid=grid)
    require_positive(viscosity=viscosity)
    require_at_least(0, wind=wind)
    rows, index = owned_rows(3 * grid**2, comm, 2)
    cell, kind = np.divmod(index, 3)
    place, moves, h = np.divmod(cell, grid)[::-1], kind < 2, 1 / grid
    diagonals: list[tuple[int, Array]] = []
    centre = np.zeros(rows.count)
    for axis, (stride, speed) in enumerate(((3, wind), (3 * grid, wind / 2))):
        first, last, along = place[axis] == 0, place[axis] == grid - 1, kind == axis
        upwind, downwind = viscosity / h**2 + speed / h, viscosity / h**2 * ~last
        # A velocity along a wall lies half a cell from it.
        centre -= upwind + downwind + viscosity / h**2 * (first & ~along)
        diagonals += [(-stride, upwind * (moves & ~first)), (stride, downwind * moves)]
        to_pressure = 2 - axis
        diagonals += [(to_pressure, along / h), (to_pressure + stride, (along & ~last) / -h)]
        diagonals += [(-to_pressure, ~moves / h), (-to_pressure - stride, (~moves & ~first) / -h)]

    def patch(low: float) -> Array:
        inside = np.all([(low * grid <= each) & (each < (low + 0.25) * grid) for each in place], axis=0)
        return np.asfortranarray(inside[:, None] * (kind[:, None] == np.arange(2)), float)

    A, E = banded(rows, [*diagonals, (0, centre * moves)]), banded(rows, [(0, 1.0 * moves)])
    return Problem(rows, A, patch(0.25), patch(0.5) * (4 * h) ** 2, E)
