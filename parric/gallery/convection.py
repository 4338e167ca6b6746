"""Heat flow with convection: Example 4.1 of Heyouni and Jbilou, and its extension to a cube."""

from parric.arrays import Comm
from parric.gallery.assembly import banded, owned_rows, uniform_block
from parric.gallery.options import require_at_least
from parric.problem.model import Problem


def convection_diffusion_2d(
    comm: Comm,
    *,
    grid: int = 100,
    inputs: int = 2,
    outputs: int = 5,
    convection: float = 1.0,
    reaction: float = 0.0,
    seed: int = 0,
) -> Problem:
    """Convection and diffusion on the unit square, with grid^2 states.

    Centred differences for u_xx + u_yy - convection (10 y u_x + 2 x u_y) - (y^2 - x^2) u + reaction u, with u = 0 on
    the boundary. The entries of B and C are uniform on [0, 1].

    grid: inner points in each direction
    inputs: columns of B
    outputs: rows of C
    convection: factor on the first-order terms
    reaction: added to the diagonal of A; the model is unstable from about 26 on
    seed: seed of B and C
    """
    return _convection_diffusion(comm, 2, grid, inputs, outputs, convection, reaction, seed)


def convection_diffusion_3d(
    comm: Comm,
    *,
    grid: int = 20,
    inputs: int = 2,
    outputs: int = 5,
    convection: float = 1.0,
    reaction: float = 0.0,
    seed: int = 0,
) -> Problem:
    """Convection and diffusion on the unit cube, with grid^3 states.

    The operator of convection-diffusion-2d plus u_zz. The entries of B and C are uniform on [0, 1].

    grid: inner points in each direction
    inputs: columns of B
    outputs: rows of C
    convection: factor on the first-order terms
    reaction: added to the diagonal of A; the model is unstable from about 36 on
    seed: seed of B and C
    """
    return _convection_diffusion(comm, 3, grid, inputs, outputs, convection, reaction, seed)


def _convection_diffusion(
    comm: Comm, dimensions: int, grid: int, inputs: int, outputs: int, convection: float, reaction: float, seed: int
) -> Problem:
    require_at_least(1, grid=grid, inputs=inputs, outputs=outputs)
    require_at_least(0, seed=seed)
    rows, index = owned_rows(grid**dimensions, comm, max(inputs, outputs))
    cells = grid + 1.0
    # x runs fastest.
    place = [index // grid**axis % grid for axis in range(dimensions)]
    x, y = (place[0] + 1) / cells, (place[1] + 1) / cells
    diagonals = [(0, -2 * dimensions * cells**2 - (y**2 - x**2) + reaction)]
    for axis, velocity in enumerate([10 * y, 2 * x, 0.0][:dimensions]):
        drift = convection * velocity * cells / 2
        diagonals.append((-(grid**axis), (cells**2 + drift) * (place[axis] > 0)))
        diagonals.append((grid**axis, (cells**2 - drift) * (place[axis] < grid - 1)))
    return Problem(
        rows,
        banded(rows, diagonals),
        B=uniform_block(rows, inputs, [seed, 0]),
        Ct=uniform_block(rows, outputs, [seed, 1]),
    )
