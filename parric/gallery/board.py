"""A circuit board that heats up, as an engineer would model it."""

import numpy as np

from parric.arrays import Array, Comm
from parric.gallery.assembly import owned_rows, unit_columns
from parric.gallery.mesh import Numbering, assembled, noise
from parric.gallery.options import require_at_least, require_at_most, require_positive
from parric.linalg.blocks.operator import diagonal_matrix
from parric.problem.model import Problem

_WIDTH, _THICKNESS = 0.1, 1.6e-3
# In W / (m K) and J / (m^3 K).
_CONDUCTIVITY = {"copper": 390.0, "epoxy": 0.3}
_CAPACITY = {"copper": 3.45e6, "epoxy": 2.0e6}
# The elements in the middle are this much smaller than the average.
_REFINEMENT = 0.1


def circuit_board(
    comm: Comm,
    *,
    grid: int = 100,
    inputs: int = 2,
    outputs: int = 3,
    film: float = 10.0,
    penalty: float = 0.0,
    scattered: bool = False,
    seed: int = 0,
) -> Problem:
    """An epoxy board with a copper bar, in SI units, by linear triangles on an irregular graded mesh: grid^2 states.

    The board is 10 cm square and 1.6 mm thick, and loses heat through both faces. An input is the power of a point
    source on the bar, in W; an output the temperature rise at one node, in K, from the bar out to a corner.

    grid: nodes in each direction
    inputs: number of sources
    outputs: number of sensors
    film: heat transfer coefficient of each face, in W / (m^2 K)
    penalty: added to the conductance of the nodes of one edge, to hold them at zero, as FE programs do with 1e30
    scattered: number the nodes so that neighbours are far apart
    seed: seed of the mesh
    """
    require_at_least(4, grid=grid)
    require_at_least(1, inputs=inputs, outputs=outputs)
    require_at_most(grid // 2, "half the grid", inputs=inputs, outputs=outputs)
    require_at_least(0, penalty=penalty, seed=seed)
    require_positive(film=film)
    rows, index = owned_rows(grid**2, comm, max(inputs, outputs))
    numbering = Numbering(grid**2, scattered)
    nodes = numbering.nodes(index)
    triangles = _triangles(grid, nodes, seed)
    corners = _positions(grid, triangles, seed)
    edges = np.roll(corners, 1, axis=1) - np.roll(corners, -1, axis=1)
    areas = abs(edges[:, 0, 0] * edges[:, 1, 1] - edges[:, 0, 1] * edges[:, 1, 0])[:, None, None] / 2
    x, y = corners.mean(axis=1).T / _WIDTH
    copper = ((abs(y - 0.5) < 0.1) & (abs(x - 0.5) < 0.4))[:, None, None]
    conductivity, capacity = (np.where(copper, each["copper"], each["epoxy"]) for each in (_CONDUCTIVITY, _CAPACITY))
    overlaps = areas * (1 + np.eye(3)) / 12
    gradients = (edges[:, :, None, :] * edges[:, None, :, :]).sum(axis=3) / (4 * areas)
    states = numbering.states(triangles)
    K = assembled(rows, states, _THICKNESS * conductivity * gradients + 2 * film * overlaps)
    K = K + diagonal_matrix(rows, penalty * (nodes % grid == 0))
    middle = grid // 2
    sources = middle * grid + middle - np.arange(inputs) * (middle - 1) // inputs
    sensors = (grid + 1) * (middle + np.arange(outputs) * (grid - 1 - middle) // max(outputs - 1, 1))
    B, Ct = (unit_columns(rows, numbering.states(places)) for places in (sources, sensors))
    return Problem(rows, -K, B, Ct, E=assembled(rows, states, _THICKNESS * capacity * overlaps))


def _triangles(grid: int, nodes: Array, seed: int) -> Array:
    """Those of the cells around the nodes. A cell is cut along its shorter diagonal, so nodes have 4 to 8 edges."""
    j, i = np.divmod(nodes, grid)
    around = [np.clip(j - dj, 0, grid - 2) * grid + np.clip(i - di, 0, grid - 2) for dj in (0, 1) for di in (0, 1)]
    cells = np.unique(around)[:, None] + np.array([0, 1, grid + 1, grid])
    corners = _positions(grid, cells, seed)
    lengths = ((corners[:, :2] - corners[:, 2:]) ** 2).sum(axis=2)
    cells = np.where(lengths[:, :1] <= lengths[:, 1:], cells, np.roll(cells, 1, axis=1))
    return cells[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)


def _positions(grid: int, nodes: Array, seed: int) -> Array:
    places = np.stack(np.divmod(nodes, grid)[::-1], axis=-1)
    jitter = 0.2 * noise(2 * nodes[..., None] + np.arange(2), seed) * (places % (grid - 1) > 0)
    t = 2 * (places + jitter) / (grid - 1) - 1
    return _WIDTH * (1 + _REFINEMENT * t + (1 - _REFINEMENT) * t * t * t) / 2
