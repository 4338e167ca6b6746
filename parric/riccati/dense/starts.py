"""First answers for Newton's method to refine."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np
import scipy.linalg

from parric.arrays import Array
from parric.riccati.dense import qadi, sign
from parric.riccati.dense.balancing import scaled
from parric.riccati.dense.equation import DenseEquation
from parric.riccati.dense.factored import semidefinite_factor
from parric.riccati.dense.kernels import EPS, LU, norm, ratio, symmetric
from parric.riccati.dense.result import StepLog
from parric.system.dense import Mass
from parric.system.scaling import power_of_two

_MAX_SQUARINGS = 50
# Changes the shifts for a second try; any number that is no simple fraction will do.
_DETUNE = 1.2345


def by_qadi(equation: DenseEquation, shifts: Sequence[complex], log: StepLog) -> Array:
    """The limit of QADI from X = 0, as in the paper."""
    for step, change in islice(qadi.iterates(equation, shifts), _MAX_SQUARINGS):
        log.add("qadi", change, shifts[0])
        last = step
        if log.exhausted:
            break
    return last.H.dense() if last.thin else last.H


def by_qadi_from_definite(equation: DenseEquation, shifts: Sequence[complex], log: StepLog) -> Array:
    """From X = 0, QADI leaves alone the unstable modes that Q does not see. From a definite X it does not."""
    G, E = equation.G, equation.mass
    size = ratio(abs(shifts[0]), norm(G) * norm(E) / np.sqrt(equation.n)) if G.any() else 0.0
    start = np.copysign(size, np.trace(G)) * np.eye(equation.n)
    residual = equation.residual(start)
    rest = replace(equation, A=residual.closed_loop, Q=residual.matrix, Q_factor=None)
    return start + by_qadi(rest, [_DETUNE * shift for shift in shifts], log)


def by_sign(equation: DenseEquation, log: StepLog) -> Iterator[Array]:
    """The inverse-free iteration. A huge X is lost in the basis [I; -XE], so it is scaled down for the next try."""
    n, states = equation.n, np.ones(equation.n)
    for _ in range(3):
        current = scaled(equation, 1 / states, states)
        pencils = sign.iterates(current.hamiltonian(), current.hamiltonian_mass())
        for Z, Y, defect in islice(pencils, sign.MAX_SIGN_STEPS):
            log.add("sign", defect)
            null = Z + Y
            if log.exhausted:
                break
        if not np.isfinite(null).all():
            return
        # null [I; -XE] = 0, and XE is solved for X: no inverse of E is formed.
        orthogonal, triangular = scipy.linalg.qr(null[:, n:], mode="economic")
        pivots = triangular.diagonal()
        triangular[np.diag_indices(n)] = np.where(pivots == 0, EPS * norm(null) or 1.0, pivots)
        XE = scipy.linalg.solve_triangular(triangular, orthogonal.T @ null[:, :n])
        X = symmetric(XE if current.E is None else LU(current.E).solve(XE.T, True))
        yield X / np.outer(states, states)
        sizes = np.abs(X.diagonal())
        if defect > 1e-4 or not 1e4 < sizes.max() < np.inf:
            return
        states = states / power_of_two(np.sqrt(np.maximum(sizes, 1.0)))


def by_schur(equation: DenseEquation) -> Array:
    """For a Lyapunov equation. Unlike the iterations, this is backward stable however far from normal A is."""
    mass = Mass(equation.E)
    T, U = scipy.linalg.schur(mass.solve(equation.A))
    Y, scale, _ = scipy.linalg.lapack.dtrsyl(T, T, -U.T @ equation.Q @ U, trana="T")
    V = mass.solve(U, transposed=True)
    return symmetric(V @ Y @ V.T) / scale


def off_axis(equation: DenseEquation) -> Iterator[DenseEquation]:
    """Nearby equations, one of which has a stabilizing solution if this one has a marginal solution."""
    G = equation.G
    if not G.any():
        return
    size = 1e-10 * (norm(equation.Q) + norm(equation.A) ** 2 / norm(G)) * (1 if np.trace(G) >= 0 else -1)
    for change in (size, -size) if semidefinite_factor(G) is None else (size,):
        yield replace(equation, Q=equation.Q + change * np.eye(equation.n), Q_factor=None)
