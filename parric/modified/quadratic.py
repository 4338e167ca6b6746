"""Least squares under a quadratic constraint (Golub 1973, section 6).

In the singular vectors of A, both problems come to |u / (gaps + t)| = 1. Here t > 0 is the distance of the Lagrange
multiplier from the last pole, which keeps its accuracy where the multiplier itself would not.
"""

from typing import Any

import numpy as np
from scipy.linalg import norm

from parric.arrays import Array
from parric.errors import InputError
from parric.modified import checks
from parric.modified.checks import EPS, NoSolutionError

_ROUNDING = 100 * EPS


def norm_constrained_lstsq(A: Any, b: Any, alpha: float, *, at_most: bool = False) -> Array:
    """The x with |x| = alpha that minimizes |b - Ax|; with `at_most`, the shortest minimizer under |x| <= alpha.

    The two differ only if alpha exceeds the length of the least squares solution. There the equality can have several
    solutions, which raises NoSolutionError.
    """
    alpha = checks.number("alpha", alpha, 0)
    size, s, V, c, unreachable = _diagonalize(A, b)
    target = alpha * size
    if alpha == 0:
        return np.zeros(len(V))
    shortest = _length(c / s)
    if shortest <= target and (at_most or target <= shortest * (1 + _ROUNDING)):
        return V @ (c / s) / size
    smallest = s[-1] if len(s) == len(V) else 0.0
    t, y = _unit_solution(s * c / target, (s - smallest) * (s + smallest))
    if target > shortest:
        residual = np.hypot(unreachable, _length(c - s * y * target))
        noise = _ROUNDING * (residual / target + smallest * (_length(c) / target + 1))
        if t <= noise or not smallest:
            y = _without_free_part(y, s - smallest <= _ROUNDING, f"of length {alpha:g} give the least residual")
    return V @ y * alpha


def residual_constrained_lstsq(A: Any, b: Any, beta: float, *, at_most: bool = False) -> Array:
    """The shortest x with |b - Ax| = beta; with `at_most`, the shortest with |b - Ax| <= beta.

    The two differ only if beta exceeds |b|. Raises NoSolutionError if no x has this residual, or several are shortest.
    """
    beta = checks.number("beta", beta, 0)
    size, s, V, c, unreachable = _diagonalize(A, b)
    length = float(np.hypot(unreachable, _length(c)))
    if beta >= length * (1 - 4 * EPS) and (at_most or beta <= length * (1 + 4 * EPS)):
        return np.zeros(len(V))
    if beta <= unreachable:
        # Rounding in A moves the least residual in proportion to the solution.
        if beta < unreachable - _ROUNDING * length - min(_ROUNDING * _length(c / s), EPS**0.5 * length):
            raise NoSolutionError(f"no x has the residual {beta}: the least possible is {unreachable}")
        return V @ (c / s) / size
    if not len(s):
        raise NoSolutionError(f"no x has the residual {beta}: A is zero and |b| is {length}")
    target = np.sqrt(beta - unreachable) * np.sqrt(beta + unreachable)
    t, r = _unit_solution(c / target / s**2, (1 - s) * (1 + s) / s**2)
    if beta > length and t <= _ROUNDING * (1 + length / target):
        r = _without_free_part(r, 1 - s <= _ROUNDING, f"of least length have the residual {beta:g}")
    return V @ ((t - 1) * s * r) * (target / size)


def _diagonalize(A: Any, b: Any) -> tuple[float, Array, Array, Array, float]:
    """From A = size U diag(s) V' with s[0] = 1, cut to its numerical rank: size, s, V, U'b and |b - UU'b|."""
    A = checks.matrix("A", A)
    if not A.size:
        raise InputError("A is empty")
    b = checks.vector("b", b, len(A))
    U, s, Vt = np.linalg.svd(A, full_matrices=False)
    size, rank = float(s[0]) or 1.0, np.count_nonzero(s > EPS * max(*A.shape, 4) * s[0])
    c = U[:, :rank].T @ b
    return size, s[:rank] / size, Vt[:rank].T, c, 0.0 if rank == len(b) else _length(b - U[:, :rank] @ c)


def _length(x: Array) -> float:
    return float(norm(x, check_finite=False)) if len(x) else 0.0


def _unit_solution(u: Array, gaps: Array) -> tuple[float, Array]:
    """The least t > 0 for which y = u / (gaps + t) is no longer than 1, and that y."""
    # Positive floats are ordered like their bit patterns, so bisecting those takes at most 63 steps at any scale.
    low, high = 0, max(1, int(np.float64(_length(u)).view(np.int64)))
    while high - low > 1:
        middle = (low + high) // 2
        denominators = gaps + np.int64(middle).view(np.float64)
        too_long = np.any(abs(u) > denominators) or _length(u / denominators) > 1
        low, high = (middle, high) if too_long else (low, middle)
    t = float(np.int64(high).view(np.float64))
    return t, u / (gaps + t)


def _without_free_part(y: Array, free: Array, description: str) -> Array:
    """At the pole, b leaves the sign of the entries `free` open. The solution is unique only if it needs none."""
    y = np.where(free, 0.0, y)
    if _length(y) < 1 - 10 * _ROUNDING:
        raise NoSolutionError(f"no unique solution: several x {description}; at_most=True asks for an inequality")
    return y
