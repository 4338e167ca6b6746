"""Systems with a delay."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from parric.arrays import Comm, RowSlice
from parric.gallery.assembly import banded, owned_rows
from parric.gallery.heat import heat_fem
from parric.gallery.options import require_at_least
from parric.problem.model import Problem


def delay_heat(
    comm: Comm,
    *,
    grid: int = 50,
    inputs: int = 2,
    outputs: int = 2,
    diffusivity: float = 0.05,
    gain: float = 1.5,
    tau: float = 1.0,
) -> Problem:
    """The heated plate of heat-fem, cooled in proportion to its temperature a while ago: grid^2 states.

    T_t = diffusivity (T_xx + T_yy) - gain T(t - tau) + heaters. With the defaults the delay makes the plate ring,
    and a gain of 2.3 makes it unstable.

    grid: inner nodes in each direction
    inputs: number of heaters
    outputs: number of sensors
    diffusivity: thermal diffusivity
    gain: strength of the delayed feedback
    tau: its delay
    """
    require_at_least(0, tau=tau)
    plate = heat_fem(comm, grid=grid, inputs=inputs, outputs=outputs, diffusivity=diffusivity)
    assert plate.E is not None
    return replace(plate, delayed=(-gain * plate.E,), tau=(tau,))


def delay_chain(comm: Comm, *, states: int = 500, tau: float = 1.0) -> Problem:
    """A chain whose delayed coupling nearly cancels the direct one, so that roots crowd the imaginary axis.

    T has ones beside the diagonal and in both of its corners; E = 5I + T, A = 101 (T - 5I), A1 = 99 (T - 5I), and
    B = C' = e1 + e2.

    states: length of the chain
    tau: the delay
    """
    require_at_least(2, states=states)
    require_at_least(0, tau=tau)
    rows, index = owned_rows(states, comm)
    corners = (index == 0) | (index == states - 1)

    def chain(factor: float, diagonal: float) -> RowSlice:
        return banded(rows, [(-1, factor), (0, factor * (corners + diagonal)), (1, factor)])

    B = np.asfortranarray((index < 2).astype(float)[:, None])
    return Problem(rows, chain(101, -5.0), E=chain(1, 5.0), B=B, Ct=B.copy(), delayed=(chain(99, -5.0),), tau=(tau,))


MODELS: dict[str, Callable[..., Problem]] = {"delay-heat": delay_heat, "delay-chain": delay_chain}
