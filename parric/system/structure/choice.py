"""Where a projected structure leaves the largest force, and at which pole to solve with it. Nothing communicates."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from parric.arrays import Array
from parric.system.structure.modes import Modes

# A real pole serves the frequencies within this factor of it, if factoring is cheap or not.
_REACH = {True: 5.0, False: 10.0}
# So many times the estimate of the rounding errors in a force is not worth a step.
_NOISE = 2.0
# A pole is kept until its frequencies have less than this share of the largest force, likewise.
_KEPT_SHARE = {True: 1e-2, False: 1e-4}
_MOST_DIRECTIONS, _MOST_CREEPING = 8, 12
# A force this large, after so many columns a load, means many modes side by side. Complex poles serve those better.
_CROWDED, _CROWDED_FROM = 1e-2, 40


@dataclass(frozen=True, eq=False)
class Choice:
    """The loads times `mix`, less the forces of the state (q, v), are to be solved with at the pole."""

    pole: complex
    mix: Array
    q: Array
    v: Array
    left: float


class Rules(NamedTuple):
    """The force to get below, the top frequency, how forces count, whether factoring is cheap, and where to work."""

    goal: float
    top: float
    by_gain: bool
    cheap: bool
    frequency: float | None


def choose_step(
    modes: Modes, loads: Array, left_over: tuple[Array, Array], noise: Array, pole: complex, rules: Rules
) -> Choice:
    """`loads` and `left_over` are sketches of what the basis misses of f, and of KU and DU.

    Each mode responds as if the damping did not couple it to the others. `noise` is the error in each column of
    KU and DU.
    """
    s, weights, least = _peaks(modes, rules) if rules.by_gain else _mirrored_poles(modes, rules.top)
    pushes = modes.f + (s[:, None] + modes.damping)[..., None] * modes.a
    q = pushes / (modes.K.diagonal() + s[:, None] * modes.damping + s[:, None] ** 2)[..., None]
    v = s[:, None, None] * q - modes.a
    forces = loads - _each(left_over[0] @ modes.shapes, q) - _each(left_over[1] @ modes.shapes, v)
    squares = _squares(forces).sum(axis=1)
    for errors, part in zip((_NOISE * noise) ** 2 @ modes.shapes**2, (q, v), strict=True):
        squares = np.maximum(squares - _squares(part) @ errors, 0)
    sizes = weights * squares if rules.by_gain else np.sqrt(squares * (weights + squares))

    worst, left, cheap = int(sizes.argmax()), float(sizes.max()), rules.cheap
    if pole.imag:
        served = abs(s - 1j * pole.imag) < 2 * pole.real + 0.005 * pole.imag
    else:
        served = abs(np.log(abs(s) / max(pole.real, least))) < np.log(_REACH[cheap])
    crowded = cheap and len(modes.K) >= _CROWDED_FROM * min(loads.shape[1], 3) and squares[worst] > _CROWDED
    share = 0.1 if pole.imag else np.inf if crowded else _KEPT_SHARE[cheap]
    if (sizes * served).max() > max(rules.goal, share * left) or (rules.frequency is not None and served[0]):
        worst = int((sizes * served).argmax())
    else:
        size = abs(s[worst])
        damping = _local_damping(modes, size)
        rings = s[worst].imag > 2 * damping and cheap and (crowded or pole.imag)
        pole = complex(damping / 2 + size * (0.005 + 1j) if rings else size)

    def parts(values: Array) -> Array:
        return np.hstack([values.real, values.imag])

    _, values, axes = np.linalg.svd(parts(forces[worst]), full_matrices=False)
    axes = axes[: min(max(int((values > 1e-3 * values[0]).sum()), 1), _MOST_DIRECTIONS)].T
    q, v = (modes.shapes @ parts(each[worst]) @ axes for each in (q, v))
    return Choice(pole, axes[: loads.shape[1]], q, v, left)


def _peaks(modes: Modes, rules: Rules) -> tuple[Array, Array, float]:
    """Points on the axis, what the square of a force there adds to G, and the lowest frequency that matters."""
    own, damping = modes.frequencies, modes.damping
    # A mode that is damped beyond the critical creeps at a lower rate.
    creeping = np.maximum(own**2 / damping, 1e-7 * rules.top)[damping > 2 * own][:_MOST_CREEPING]
    frequencies = np.concatenate([own, creeping])
    least = float(frequencies.min())
    frequencies = frequencies if rules.frequency is None else np.array([max(rules.frequency, least / 4)])
    weights = np.hypot(frequencies, damping.min() / 2) / (frequencies**2 * _local_damping(modes, frequencies))
    return 1j * frequencies, weights, least


def _mirrored_poles(modes: Modes, top: float) -> tuple[Array, Array, float]:
    """The residual of a Lyapunov equation is the sum of the forces at these points, each times its mode's load.

    Gives the squares of those loads too, and the least modulus. Some last points stand for the modes not found yet.
    """
    own, half = modes.frequencies, modes.damping / 2
    fast = half + np.sqrt(half**2 - own**2 + 0j)
    real = fast.imag == 0
    loads = ((modes.f + own[:, None] * modes.a) ** 2).sum(axis=1)
    beyond = np.geomspace(abs(fast).max(), max(top, abs(fast).max()), 4)[1:]
    points = np.concatenate([fast, np.maximum(own[real] ** 2 / fast[real].real, 1e-7 * top), 3 * beyond])
    # A structure that has buckled has a pole there.
    return 1.001 * points.real + 1j * points.imag, np.concatenate([loads, loads[real], 0 * beyond]), abs(points).min()


def _local_damping(modes: Modes, frequencies: Any) -> Any:
    order = np.argsort(modes.frequencies)
    return np.interp(frequencies, modes.frequencies[order], modes.damping[order])


def _each(matrix: Array, stack: Array) -> Array:
    return np.tensordot(stack, matrix, (1, 1)).swapaxes(1, 2)


def _squares(stack: Array) -> Array:
    return (stack.real**2 + stack.imag**2).sum(axis=2)
