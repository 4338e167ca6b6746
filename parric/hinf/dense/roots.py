"""The rightmost characteristic roots of a dense system: discretization, Newton's method, and a count."""

import math
from dataclasses import replace
from itertools import islice

import numpy as np
import scipy.linalg

from parric.arrays import Array
from parric.hinf.dense.envelope import root_bands
from parric.hinf.dense.pencil import characteristic
from parric.hinf.dense.windows import Tiling, Window
from parric.linalg.blocks.rows import Rows
from parric.system.characteristic import DelayedLoop
from parric.system.dense import DenseSystem
from parric.system.stability.newton import LEFTMOST, refined
from parric.system.stability.roots import MOST_ROOTS, Root, Stability, offending, rightmost
from parric.system.stability.verdict import stability_of, whole_loop


def dense_stability(system: DenseSystem, budget: int | None = None) -> Stability:
    """The rightmost roots, and whether the search for unstable ones was complete."""
    from mpi4py import MPI

    E, matrices = system.source.mass.E, system.source.matrices
    if not system.delayed:
        with whole_loop(matrices[0], E) as loop:
            return stability_of(loop, report=True)
    with DelayedLoop(Rows.split(system.n, MPI.COMM_SELF), [E, *matrices], system.tau) as delta:
        return _delayed_stability(system, delta, budget)


def _delayed_stability(system: DenseSystem, delta: DelayedLoop, budget: int | None) -> Stability:
    pencil = characteristic(system)
    tiling = Tiling(pencil)
    budget = budget or tiling.budget
    first = next(tiling.windows(pencil, [(0.0, tiling.radius)]))
    roots = rightmost(_corrected(delta, first.eigenvalues) + _corrected(delta, system.undelayed_poles))
    if offending(roots):
        return Stability(roots, "checked")

    found, count = _scan(system, delta, tiling, 0.0, budget)
    roots = rightmost(roots + found)
    if count != 0:
        reason = f"{count} roots were counted right of the imaginary axis, but none was located"
        if count is None:
            reason = f"the frequencies where an unstable root can lie take more than {budget} shifts (max_shifts)"
        return Stability(roots, "unchecked", reason)
    # Stability is settled; a root further right than those found may still lie at a higher frequency.
    line = 0.999 * roots[0].value.real if roots else 0.0
    if -LEFTMOST < line * tiling.longest_delay < 0:
        roots = rightmost(roots + _scan(system, delta, tiling, line, budget // 100)[0])
    return Stability(roots, "checked")


def _corrected(delta: DelayedLoop, estimates: Array, most: int = MOST_ROOTS // 2) -> list[Root]:
    estimates = estimates[estimates.imag >= 0]
    return rightmost(refined(delta, complex(s)) for s in estimates[np.argsort(-estimates.real)][:most])


def _scan(
    system: DenseSystem, delta: DelayedLoop, tiling: Tiling, line: float, budget: int
) -> tuple[list[Root], int | None]:
    """Roots near the line Re s = `line`, and how many lie right of it (None if the budget ran out).

    The count is the argument principle for the characteristic determinant, whose phase along the line is known
    without sampling: from the eigenvalues inside a window, and from the small loop gain between windows.
    """
    pencil = characteristic(system).centred(line)
    moved = replace(system, A=pencil.M0, delayed=tuple(M for _, M in pencil.terms), origin=None)
    bands, signals = root_bands(moved, tiling.radius), pencil.signals()
    roots: list[Root] = []
    phase, reached = 0.0, 0.0
    for window in islice(tiling.windows(pencil, bands), budget):
        inside = np.abs(window.eigenvalues.imag - window.centre) <= 1.5 * tiling.radius
        roots += _corrected(delta, window.eigenvalues[inside | (window.eigenvalues.real > 0)] + line, 2)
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
    pencil = characteristic(system)

    def loop_phase(frequency: float) -> float:
        if frequency == np.inf:
            return 0.0
        undelayed = 1j * frequency * np.eye(system.n) - system.A
        try:
            loop = np.linalg.solve(undelayed, pencil.at(1j * frequency))
        except np.linalg.LinAlgError:
            return np.nan
        return float(np.angle(scipy.linalg.eigvals(loop)).sum())

    return 0.0 if low == high else _turn(system.undelayed_poles, low, high) + loop_phase(high) - loop_phase(low)
