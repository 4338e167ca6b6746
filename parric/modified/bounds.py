"""Bounds on u'f(A)u, an integral that the Lanczos recurrence gives the Jacobi matrix of (Golub 1973, section 7)."""

import logging
from collections.abc import Callable
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from parric.arrays import Array, Comm, RowSlice
from parric.errors import InputError
from parric.linalg.blocks.operator import Operator
from parric.linalg.blocks.rows import Rows
from parric.linalg.ranks import on_root
from parric.linalg.spectra.symmetric import LowerEdge, gershgorin, lanczos
from parric.modified import checks
from parric.modified.checks import EPS
from parric.modified.distributed import block_rows, symmetric_rows, unit_columns
from parric.modified.quadrature import gauss, gauss_lobatto, gauss_radau

log = logging.getLogger(__name__)


def quadratic_form_bounds(
    A: Any,
    u: Any,
    f: Callable[[Array], Any] = np.reciprocal,
    *,
    spectrum: tuple[float, float] | None = None,
    tol: float = 1e-8,
    max_steps: int = 2000,
    comm: Comm = None,
) -> tuple[float, float]:
    """Collective. (lower, upper) around u'f(A)u for a symmetric definite A, by default around u' inv(A) u.

    f maps an array entry by entry. None of its derivatives may change sign on the spectrum's interval, as holds for
    powers, roots, logarithms and exponentials. `spectrum` is an interval that holds all eigenvalues; with it, A need
    not be definite. Without it one is proved, which takes a few factorizations unless A is diagonally dominant.

    It stops when the bounds agree to the relative `tol` or to rounding; after `max_steps` it warns, and returns wider
    bounds that still hold. A and u are PETSc objects, or arrays or SciPy matrices that every rank holds whole.
    """
    tol, max_steps = checks.number("tol", tol, 0), checks.whole_number("max_steps", max_steps, 1)
    if not callable(f):
        raise InputError(f"f must be a function such as numpy.log, not {f!r}")
    rows, A = symmetric_rows(A, comm)
    u = block_rows("u", u, rows)
    if u.shape[1] != 1:
        raise InputError(f"u must be a vector, but it has {u.shape[1]} columns")
    a, b = _definite_spectrum(rows, A) if spectrum is None else checks.vector("spectrum", spectrum, 2)
    if a > b:
        raise InputError(f"spectrum must be (lower end, upper end), not {spectrum!r}")
    u, lengths = unit_columns(rows, u)
    if not len(lengths):
        return 0.0, 0.0

    size = max(map(abs, gershgorin(rows, A))) or 1.0
    steps: list[tuple[float, float]] = []
    with Operator(rows, A / size) as operator:
        recurrence = islice(lanczos(rows, operator.apply, u), max_steps)
        while True:
            steps += islice(recurrence, max(4, len(steps) // 4))
            lower, upper, rounding = on_root(rows.comm, partial(_bracket, size * np.array(steps), f, a, b, size))
            if upper - lower <= max(tol * min(abs(lower), abs(upper)), rounding):
                break
            if len(steps) == max_steps:
                log.warning("the bounds on u'f(A)u hold, but do not meet the tolerance after %d steps", max_steps)
                break
    log.info("bounded u'f(A)u in %d Lanczos steps, with the spectrum in [%g, %g]", len(steps), a, b)
    length = float(lengths[0])
    return (lower - rounding) * length * length, (upper + rounding) * length * length


def _definite_spectrum(rows: Rows, A: RowSlice) -> tuple[float, float]:
    """An interval around the eigenvalues that does not hold zero."""
    low, high = gershgorin(rows, A)
    sign = 1 if high >= -low else -1
    with LowerEdge(rows, sign * A) as edge:
        if edge.shift <= 0:
            while edge.estimate > 0 and edge.shift < edge.estimate / 2 and edge.approach():
                pass
        if edge.shift <= 0:
            raise InputError(
                "A is not definite, or too nearly singular to prove it; give an interval that holds its eigenvalues "
                "as `spectrum`"
            )
        return (edge.shift, high) if sign > 0 else (low, -edge.shift)


def _bracket(steps: Array, f: Callable[[Array], Any], a: float, b: float, size: float) -> tuple[float, float, float]:
    """Bounds for a unit u from the pairs (alpha, beta), and an estimate of their rounding error."""
    alpha, beta = steps.T
    # The recurrence moves eigenvalues by about this much, and a prescribed node must stay clear of them.
    blur = EPS * size * (4 + np.sqrt(len(steps)))
    low, high = a - 64 * blur, b + 64 * blur
    nodes, weights = gauss(alpha, beta[:-1], 1)
    if nodes[0] < a - 32 * blur or nodes[-1] > b + 32 * blur:
        raise InputError(f"A has an eigenvalue outside the spectrum [{a}, {b}]: they span [{nodes[0]}, {nodes[-1]}]")

    def inside(points: Array) -> Array:
        with np.errstate(all="ignore"):
            return checks.vector(f"f on [{a:g}, {b:g}]", f(np.clip(points, a, b)), len(points))

    def values(points: Array) -> Array:
        # f may be undefined just outside the interval, so it is continued by reflection.
        nearest = inside(points)
        return nearest + (nearest - inside(2 * np.clip(points, a, b) - points))

    def integral(rule: tuple[Array, Array]) -> float:
        return float(rule[1] @ values(rule[0]))

    plain = integral((nodes, weights))
    rounding = float(weights @ (abs(values(nodes + blur) - values(nodes - blur)) + 16 * EPS * abs(values(nodes))))
    if beta[-1] == 0:
        return plain, plain, rounding
    # The errors of the two Radau rules have opposite signs, and so have those of the Gauss and Lobatto rules.
    alpha = np.append(alpha, 0)
    lower, upper = sorted(integral(gauss_radau(alpha, beta, 1, end)) for end in (low, high))
    least, most = sorted([plain, integral(gauss_lobatto(alpha, beta, 1, low, high))])
    if max(least - upper, lower - most) > 100 * rounding + 1e-10 * abs(plain):
        raise InputError(f"the rules contradict each other: a derivative of f changes sign on [{a:g}, {b:g}]")
    return lower, upper, rounding
