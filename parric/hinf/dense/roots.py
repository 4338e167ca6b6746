"""The rightmost characteristic roots of a dense system: discretization, Newton's method, and a count."""

import math
from dataclasses import replace
from itertools import islice

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from parric.arrays import Array
from parric.hinf.dense.envelope import root_bands
from parric.hinf.dense.pencil import characteristic
from parric.hinf.dense.windows import Tiling, Window
from parric.system.dense import EPS, DenseSystem
from parric.system.stability.roots import MOST_ROOTS, Root, Stability, make_root, offending, rightmost

# Further left than this many 1 / tau, the exponentials near overflow.
_LEFTMOST = 300.0


def newton(system: DenseSystem, s: complex) -> Root | None:
    """The root that two-sided inverse iteration with Newton steps reaches from s, if any."""
    pencil = characteristic(system)
    x = y = np.random.default_rng(0).standard_normal(system.n).astype(complex)
    for _ in range(30):
        if not np.isfinite(s) or s.real * max(system.tau, default=0) < -_LEFTMOST:
            return None
        H, slope = pencil.at(s), pencil.at(s, 1)
        # A rounding error in s counts like one in the matrices.
        size = abs(s) * np.eye(system.n) + np.abs(system.A)
        size += sum(np.exp(-s.real * t) * (1 + abs(s) * t) * np.abs(M) for t, M in pencil.terms)
        normwise = EPS * np.linalg.norm(size, 1)
        LU, pivots, _ = lapack.zgetrf(H)
        (zeros,) = np.nonzero(np.abs(np.diag(LU)) <= 1e-30 * normwise)
        LU[zeros, zeros] = 1e-10 * normwise or 1e-100
        for _ in range(2):
            x, y = lapack.zgetrs(LU, pivots, slope @ x)[0], lapack.zgetrs(LU, pivots, y, trans=2)[0]
            if not (np.isfinite(x).all() and np.isfinite(y).all() and x.any()):
                return None
            x, y = x / np.abs(x).max(), y / np.abs(y).max()
        derivative = y.conj() @ slope @ x
        backward = 8 * EPS * float(np.abs(y) @ size @ np.abs(x))
        value = y.conj() @ H @ x
        settled = abs(value) <= backward or abs(value) <= 1e-20 * normwise
        if settled and np.abs(H @ x).max() <= 1e3 * normwise + 1e-100:
            # A defective root has no first-order error bound.
            return make_root(s, float(min(backward / (abs(derivative) + 1e-300), 100 * normwise)))
        if derivative == 0:
            return None
        s = complex(s - value / derivative)
    return None


def dense_stability(system: DenseSystem, budget: int | None = None) -> Stability:
    """The rightmost roots, and whether the search for unstable ones was complete."""
    if not system.delayed:
        return Stability(_poles(system), "checked")
    tiling = Tiling(characteristic(system))
    budget = budget or tiling.budget
    first = next(tiling.windows(characteristic(system), [(0.0, tiling.radius)]))
    roots = rightmost(_corrected(system, first.eigenvalues) + _corrected(system, system.undelayed_poles))
    if offending(roots):
        return Stability(roots, "checked")

    found, count = _scan(system, tiling, 0.0, budget)
    roots = rightmost(roots + found)
    if count != 0:
        reason = f"{count} roots were counted right of the imaginary axis, but none was located"
        if count is None:
            reason = f"the frequencies where an unstable root can lie take more than {budget} shifts (max_shifts)"
        return Stability(roots, "unchecked", reason)
    # Stability is settled; a root further right than those found may still lie at a higher frequency.
    line = 0.999 * roots[0].value.real if roots else 0.0
    if -_LEFTMOST < line * tiling.longest_delay < 0:
        roots = rightmost(roots + _scan(system, tiling, line, budget // 100)[0])
    return Stability(roots, "checked")


def _poles(system: DenseSystem) -> list[Root]:
    error = 100 * EPS * system.speed
    poles = [make_root(complex(pole), error) for pole in system.undelayed_poles if pole.imag >= -error]
    poles.sort(key=lambda pole: -pole.value.real)
    doubtful = [k for k, pole in enumerate(poles) if abs(pole.value.real) <= 1e4 * error]
    for k in doubtful[:MOST_ROOTS]:
        poles[k] = newton(system, poles[k].value) or poles[k]
    return rightmost(poles[: max(doubtful, default=0) + 4 * MOST_ROOTS])


def _corrected(system: DenseSystem, estimates: Array, most: int = MOST_ROOTS // 2) -> list[Root]:
    estimates = estimates[estimates.imag >= 0]
    return rightmost(newton(system, complex(s)) for s in estimates[np.argsort(-estimates.real)][:most])


def _scan(system: DenseSystem, tiling: Tiling, line: float, budget: int) -> tuple[list[Root], int | None]:
    """Roots near the line Re s = `line`, and how many lie right of it (None if the budget ran out).

    The count is the argument principle for the characteristic determinant, whose phase along the line is known
    without sampling: from the eigenvalues inside a window, and from the small loop gain between windows.
    """
    pencil = characteristic(system).centred(line)
    moved = replace(system, A=pencil.M0, delayed=tuple(M for _, M in pencil.terms))
    bands, signals = root_bands(moved, tiling.radius), pencil.signals()
    roots: list[Root] = []
    phase, reached = 0.0, 0.0
    for window in islice(tiling.windows(pencil, bands), budget):
        inside = np.abs(window.eigenvalues.imag - window.centre) <= 1.5 * tiling.radius
        roots += _corrected(system, window.eigenvalues[inside | (window.eigenvalues.real > 0)] + line, 2)
        if line == 0 and offending(roots):
            return roots, None
        phase += _phase_between(moved, reached, window.low) + _phase_inside(window, signals)
        reached = window.high
    if bands and reached < bands[-1][1]:
        return roots, None
    count = system.n / 2 - (phase + _phase_between(moved, reached, np.inf)) / np.pi
    return roots, round(count) if math.isfinite(count) else None


def _turn(zeros: Array, low: float, high: float) -> float:
    """The change in phase of prod(jw - zeros) from one frequency to the other."""
    return float(np.angle((1j if high == np.inf else 1j * high - zeros) * np.conj(1j * low - zeros)).sum())


def _phase_inside(window: Window, signals: int) -> float:
    poles = scipy.linalg.eigvals(window.mesh.dynamics) + 1j * window.centre
    return _turn(window.eigenvalues, window.low, window.high) - signals * _turn(poles, window.low, window.high)


def _phase_between(system: DenseSystem, low: float, high: float) -> float:
    def loop_phase(frequency: float) -> float:
        if frequency == np.inf:
            return 0.0
        undelayed = 1j * frequency * np.eye(system.n) - system.A
        try:
            loop = np.linalg.solve(undelayed, characteristic(system).at(1j * frequency))
        except np.linalg.LinAlgError:
            return np.nan
        return float(np.angle(scipy.linalg.eigvals(loop)).sum())

    return 0.0 if low == high else _turn(system.undelayed_poles, low, high) + loop_phase(high) - loop_phase(low)
