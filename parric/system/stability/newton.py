"""From an estimate to a root with an error estimate of its own, by two-sided inverse iteration with Newton steps.

With x and y the null vectors, rounding the entries of the matrices moves a root by eps |y|'|Delta||x| / |y' Delta' x|.
That is the same in any units, and blind to how fast the other modes are.
"""

from typing import NamedTuple

import numpy as np

from parric.arrays import Block
from parric.errors import LinearSolveError
from parric.linalg.blocks.lowrank import EPS
from parric.system.characteristic import Characteristic
from parric.system.stability.roots import Root, make_root

# Further left than this many 1 / tau, the exponentials near overflow.
LEFTMOST = 300.0
_MOST_STEPS = 12
# Rounding errors bring infinite eigenvalues back from infinity, but not within this many times the fastest finite one.
_INFINITE = 100.0
# Towards a root that is exactly zero the steps never get small beside s. It is zero if it goes on shrinking, for a
# few steps, below this part of the estimate.
_VANISHED, _VANISHING_STEPS = 1e-16, 4
_MOST_STEPS_TO_ZERO = 60


class _Iterate(NamedTuple):
    x: Block
    y: Block
    # y' Delta x, the same with the derivative, and what rounding may make of the first.
    value: complex
    slope: complex
    rounding: float
    # Of Delta x, beside the sizes of its rows.
    residual: float


def refined(delta: Characteristic, estimate: complex, vector: Block | None = None) -> Root | None:
    """Collective. The root that is reached from the estimate, if any."""
    if delta.finite_order is not None and abs(estimate) > _INFINITE * delta.speed:
        return None
    y = _random(delta)
    x, s = y if vector is None else vector, complex(estimate)
    scale, last, vanishing = abs(s) or EPS * delta.speed, np.inf, 0
    for count in range(_MOST_STEPS_TO_ZERO):
        if s.real * max(delta.tau, default=0) < -LEFTMOST or (here := _iterate(delta, s, scale, x, y)) is None:
            return None
        x, y = here.x, here.y
        step = here.value / (here.slope or 1e-300)
        # At a multiple root the steps shrink slowly, and then no further.
        stalled = last / 2 <= abs(step) <= 1e-8 * abs(s)
        if (abs(here.value) <= here.rounding or stalled) and here.residual <= 1e-6:
            error = here.rounding / (abs(here.slope) or 1e-300) + 10 * abs(step) * stalled
            return _placed(delta, s - step * (abs(step) <= 1e-6 * abs(s)), error, scale, x)
        vanishing = vanishing + 1 if abs(s - step) <= min(0.99 * abs(s), _VANISHED * scale) else 0
        s, last = s - step, abs(step)
        if vanishing == _VANISHING_STEPS or (vanishing and abs(s) < 1e-100 * scale):
            return make_root(0j, abs(s), x) if here.residual <= 1e-6 else None
        if not abs(s) < 10 * (scale + delta.speed) or (count >= _MOST_STEPS and last < 0.1 * abs(s) < 1e6 * last):
            return None
    return None


def _placed(delta: Characteristic, s: complex, error: float, scale: float, x: Block) -> Root:
    """The first-order estimate overstates how far a defective root moves; singular vectors on the axis do not."""
    if s.real > error and (polished := _iterate(delta, s, scale, x, x.conj())) is not None:
        # The vector lags behind the value, and a stabilizing start needs all its digits.
        x = polished.x
    if 0 < abs(s.real) <= error:
        axis = _iterate(delta, 1j * s.imag, abs(s) or scale, _random(delta), _random(delta), singular=True)
        if axis is not None and abs(axis.value) > 2 * axis.rounding and abs(s.real) > 1e-7 * abs(s):
            error = abs(s.real) / 2
    return make_root(s, error, x)


def _random(delta: Characteristic) -> Block:
    return delta.rows.random(2, seed=23) @ np.array([[1], [1j]])


def _iterate(
    delta: Characteristic, s: complex, scale: float, x: Block, y: Block, singular: bool = False
) -> _Iterate | None:
    """A few steps towards the null vectors, or towards the singular vectors of Delta(s)."""
    rows, slope = delta.rows, delta.coefficients(s, 1)
    near = abs(s) or _VANISHED * scale
    # Just off s, which may be exact, and further where the solver or Woodbury's formula cannot get so near.
    for offset in (1e-10 * near, 1e-6 * near, 1e-6 * scale, 1e-2 * scale):
        u, v = x, y
        try:
            for _ in range(3):
                rights = (v, u) if singular else (delta.combine(slope, u), delta.combine(slope, v, adjoint=True))
                u, v = (_unit(delta, vector) for vector in delta.solve_both(s + offset, *rights))
        except LinearSolveError:
            continue
        image, sizes = delta.apply(s, u), delta.magnitudes(s, u)
        forms = rows.inner(v, np.hstack([image, delta.combine(slope, u)]))[0]
        rounding = 8 * EPS * rows.inner(abs(v), sizes).item() + float(delta.uncertainty(v, u)[0])
        # Row by row, since the rounding errors of a fast state's row can dwarf all the others.
        lengths = delta.row_sums @ abs(delta.coefficients(s)) + scale * delta.row_sums[:, 0]
        lengths = lengths[:, None] + abs(delta.U) @ rows.sum(abs(delta.V).sum(axis=0))[:, None]
        residual = rows.norm(image / lengths)
        return _Iterate(u, v, *rows.comm.bcast((complex(forms[0]), complex(forms[1]), rounding, residual)))
    return None


def _unit(delta: Characteristic, vector: Block) -> Block:
    largest = delta.rows.max(abs(vector).max(initial=0.0))
    if not 0 < largest < np.inf:
        raise LinearSolveError("inverse iteration overflowed")
    return vector / largest / delta.rows.norm(vector / largest)
