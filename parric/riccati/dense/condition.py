"""How far rounding the data moves the solution."""

from collections.abc import Callable

import numpy as np

from parric.arrays import Array
from parric.riccati.dense.closed_loop import ClosedLoop
from parric.riccati.dense.kernels import norm, ratio

_POWER_STEPS = 3
# A contribution to the condition number that is not worth sharpening.
_HARMLESS = 1e3


def condition_estimate(loop: ClosedLoop, X: Array) -> float:
    """The relative change in X for a relative change in the balanced data, in the 2-norm and to first order.

    This is the upper bound of Kenney and Hewer (1990), with terms for E and for factors of G and Q, and with power
    iterations for the norms. A change U'V + V'U in the equation moves X by at most twice the geometric mean of what
    U'U and V'V would.
    """
    equation, n = loop.equation, len(X)
    if not X.any():
        return 1.0
    scale = np.ones(n) if equation.left is None else equation.left

    def original_norm(apply: Callable[[Array], Array]) -> float:
        return _largest_eigenvalue(lambda v: scale * apply(scale * v), n)

    def response(factor: Array | None) -> float:
        return original_norm(loop.rough_solution(factor))

    def size(M: Array) -> float:
        return np.sqrt(_largest_eigenvalue(lambda v: (M @ v) @ M, M.shape[1]))

    XE, X_norm = equation.times_E(X), original_norm(lambda v: X @ v)
    plain, weighted = response(None), response(XE)
    from_A = 2 * size(equation.A) * np.sqrt(plain) * np.sqrt(weighted)
    from_E = 0.0 if equation.E is None else 2 * size(equation.E) * np.sqrt(plain) * np.sqrt(response(X @ loop.F))
    from_Q, from_G = size(equation.Q) * plain, size(equation.G) * weighted
    # Rounding a factor can do far less harm than rounding its product.
    if equation.Q_factor is not None and from_Q > _HARMLESS * X_norm:
        C = equation.Q_factor.L.T
        from_Q = 2 * size(C) * np.sqrt(plain) * np.sqrt(response(C))
    if equation.G_factor is not None and from_G > _HARMLESS * X_norm:
        B = equation.G_factor.L
        from_G = 2 * size(B) * np.sqrt(weighted) * np.sqrt(response(B.T @ XE))
    estimate = ratio(from_A + from_E + from_Q + from_G, X_norm)
    return max(float(estimate), 1.0) if np.isfinite(estimate) else np.inf


def _largest_eigenvalue(apply: Callable[[Array], Array], n: int) -> float:
    v = np.random.default_rng(0).standard_normal(n)
    length = norm(v)
    for _ in range(_POWER_STEPS):
        v = apply(v / length)
        length = norm(v)
        if not 0 < length < np.inf:
            break
    return length
