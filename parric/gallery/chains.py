"""One-dimensional chains. The two states of a link are neighbours, so a rank couples only to the ranks beside it."""

import numpy as np

from parric.arrays import Array, Comm
from parric.gallery.assembly import banded, owned_rows, unit_columns
from parric.gallery.options import require_at_least, require_at_most, require_positive
from parric.problem.model import Problem


def rlc_line(
    comm: Comm,
    *,
    sections: int = 1000,
    ports: int = 1,
    resistance: float = 0.1,
    inductance: float = 0.1,
    capacitance: float = 0.1,
    conductance: float = 1.0,
    port_resistance: float = 1.0,
) -> Problem:
    """A lossy, strictly passive RLC ladder, with two states a section.

    A section is a node with a capacitor and a conductance to ground, then a resistor and an inductor in series to the
    next node, or to ground after the last. The states are v1, i1, v2, i2, ... Inputs are the currents into ports spread
    evenly from the first node to the last, outputs their voltages. A + A' is negative definite and C = B'.

    sections: number of sections
    ports: number of ports
    resistance: series resistance of a section
    inductance: series inductance of a section
    capacitance: capacitance of a node
    conductance: leakage conductance of a node
    port_resistance: resistance in series with each port, the diagonal of D
    """
    require_at_least(1, sections=sections, ports=ports)
    require_at_most(sections, "the number of sections", ports=ports)
    require_positive(
        resistance=resistance,
        inductance=inductance,
        capacitance=capacitance,
        conductance=conductance,
        port_resistance=port_resistance,
    )
    rows, index = owned_rows(2 * sections, comm, ports)
    is_voltage = index % 2 == 0
    nodes = 2 * (np.arange(ports) * (sections - 1) // max(ports - 1, 1))
    return Problem(
        rows,
        banded(rows, [(-1, 1.0), (0, np.where(is_voltage, -conductance, -resistance)), (1, -1.0)]),
        E=banded(rows, [(0, np.where(is_voltage, capacitance, inductance))]),
        B=unit_columns(rows, nodes),
        Ct=unit_columns(rows, nodes),
        D=port_resistance * np.eye(ports),
    )


def mass_spring(
    comm: Comm,
    *,
    masses: int = 1000,
    inputs: int = 1,
    outputs: int = 1,
    mass: float = 1.0,
    stiffness: float = 1.0,
    damping: float = 0.5,
    internal_damping: float = 0.0,
) -> Problem:
    """A damped chain of masses and springs between two walls, with two states a mass.

    mass q'' + (damping I + internal_damping T) q' + stiffness T q = force, with T = tridiag(-1, 2, -1). The states are
    q1, q1', q2, q2', ... Inputs are forces on evenly spread masses, outputs the positions of evenly spread masses.

    masses: number of masses
    inputs: number of forces
    outputs: number of measured positions
    mass: each mass
    stiffness: stiffness of each spring
    damping: damper from each mass to the ground; 0.01 gives a lightly damped model
    internal_damping: damper beside each spring
    """
    require_at_least(1, masses=masses, inputs=inputs, outputs=outputs)
    require_at_most(masses, "the number of masses", inputs=inputs, outputs=outputs)
    require_positive(mass=mass, stiffness=stiffness)
    require_at_least(0, damping=damping, internal_damping=internal_damping)
    rows, index = owned_rows(2 * masses, comm, max(inputs, outputs))
    is_velocity = index % 2 == 1
    spring, damper = stiffness / mass, internal_damping / mass
    acceleration = {-3: spring, -2: damper, -1: -2 * spring, 0: -damping / mass - 2 * damper, 1: spring, 2: damper}
    A = [(offset, np.where(is_velocity, value, float(offset == 1))) for offset, value in acceleration.items()]
    return Problem(
        rows,
        banded(rows, A),
        B=unit_columns(rows, 2 * _midpoints(masses, inputs) + 1, 1 / mass),
        Ct=unit_columns(rows, 2 * _midpoints(masses, outputs)),
    )


def _midpoints(length: int, parts: int) -> Array:
    return (2 * np.arange(parts) + 1) * length // (2 * parts)
