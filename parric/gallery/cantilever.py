"""A vibrating steel beam, by three-dimensional finite elements."""

from itertools import product

import numpy as np

from parric.arrays import Array, Comm
from parric.gallery.assembly import owned_rows, unit_columns
from parric.gallery.mesh import assembled
from parric.gallery.options import require_at_least, require_positive
from parric.linalg.blocks.rows import Rows
from parric.problem.model import Problem
from parric.problem.second_order import first_order_rows

_YOUNG, _POISSON, _DENSITY = 2.1e11, 0.3, 7850.0
_WIDTH, _HEIGHT = 0.1, 0.05
_CORNERS = np.array(list(product((0, 1), repeat=3)))


def cantilever(
    comm: Comm, *, along: int = 24, across: int = 4, length: float = 1.0, alpha: float = 5.0, beta: float = 1e-5
) -> Problem:
    """A clamped steel beam in SI units, by trilinear hexahedra: 6 along (across + 1)^2 states.

    Its section is 10 cm by 5 cm. The states are all displacements, then all velocities. The two inputs are forces on
    a corner of the free end, sideways and upwards, in N; the outputs are the opposite corner's displacements, in m.

    along: elements along the beam
    across: elements across its width and its height
    length: in m
    alpha: the damping is alpha M + beta K
    beta: see alpha
    """
    require_at_least(1, along=along, across=across)
    require_at_least(0, alpha=alpha, beta=beta)
    require_positive(length=length)
    layer = (across + 1) ** 2
    size = 3 * along * layer
    rows, _ = owned_rows(2 * size, comm, 2)
    # The layers of elements that touch this rank's equations of motion, on nodes counted from the first free one.
    first, last = ((max(row - size, 0)) // (3 * layer) for row in (rows.start, rows.stop))
    cells = np.stack(np.meshgrid(np.arange(first, min(last + 2, along)), *[np.arange(across)] * 2, indexing="ij"), -1)
    nodes = (cells.reshape(-1, 1, 3) + _CORNERS) @ np.array([layer, across + 1, 1]) - layer
    states = np.where(nodes[..., None] < 0, -1, 3 * nodes[..., None] + np.arange(3)).reshape(-1, 24)
    motion = Rows(rows.comm, tuple(max(offset - size, 0) for offset in rows.offsets))
    elements = _hexahedron(np.array([length / along, _WIDTH / across, _HEIGHT / across]))
    M, K = (assembled(motion, states, np.broadcast_to(each, (len(states), 24, 24))) for each in elements)
    A, E = first_order_rows(rows, M, alpha * M + beta * K, K)
    tip = np.array([1, 2]) + size - 3 * layer
    B, Ct = unit_columns(rows, size + tip), unit_columns(rows, tip + 3 * (layer - 1))
    return Problem(rows, A, B, Ct, E)


def _hexahedron(sides: Array) -> tuple[Array, Array]:
    """Its mass and stiffness, by Gauss's rule with two points a direction."""
    points = 0.5 + (_CORNERS[:, None] - 0.5) / np.sqrt(3)
    factors = np.where(_CORNERS, points, 1 - points)
    shapes = factors.prod(axis=2)
    slopes = shapes[..., None] / factors * (2 * _CORNERS - 1) / sides
    shear = _YOUNG / (2 + 2 * _POISSON)
    products = np.einsum("pai,pbj->aibj", slopes, slopes) * sides.prod() / 8
    K = 2 * shear * _POISSON / (1 - 2 * _POISSON) * products + shear * products.transpose(0, 3, 2, 1)
    K = (K + shear * np.einsum("akbk,ij->aibj", products, np.eye(3))).reshape(24, 24)
    return np.kron(shapes.T @ shapes, np.eye(3)) * _DENSITY * sides.prod() / 8, (K + K.T) / 2
