"""The prediction step: the norm of the discretized system, by Algorithms 4.2 and 4.3 of the paper."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from parric.arrays import Array
from parric.hinf.dense.pencil import hamiltonian
from parric.hinf.mesh import Mesh
from parric.system.dense import DenseSystem


@dataclass(frozen=True)
class Prediction:
    """g_max(N) of (4.2), and the frequencies near which it is reached."""

    value: float
    frequencies: Array


def discrete_gain(system: DenseSystem, mesh: Mesh, frequency: float) -> float:
    """The vertical search: the square root of the largest eigenvalue of M_N in (3.10)."""
    s, D = 1j * frequency, system.D
    *states, direct = mesh.p(np.array([*system.tau, system.tau_D]), s)
    matrix = s * np.eye(system.n) - system.A - sum(p * M for p, M in zip(states, system.delayed, strict=True))
    try:
        Y = system.C @ np.linalg.solve(matrix, system.B)
    except np.linalg.LinAlgError:
        return 0.0
    X = D.T @ Y * np.conj(direct)
    # sqrt(r) X, without dividing by p_N.
    corner = np.sqrt(max(1 - abs(direct) ** 2, 0)) * np.exp(-1j * np.angle(direct)) * D.T @ Y
    M = np.block([[X + X.conj().T + Y.conj().T @ Y + D.T @ D, corner.conj().T], [corner, D.T @ D]])
    return float(np.sqrt(max(np.linalg.eigvalsh(M)[-1], 0)))


def _above(system: DenseSystem, mesh: Mesh, level: float) -> tuple[Array, Array]:
    """The horizontal search: frequencies between crossings of the level where the gain is higher, and the gains.

    The vertical search has the last word, so the test for an imaginary eigenvalue can be generous.
    """
    eigenvalues = hamiltonian(system, level).eigenvalues(mesh)
    imaginary = np.abs(eigenvalues.real) <= 1e-3 * np.abs(eigenvalues) + 1e-12 * system.speed
    crossings = np.unique(np.append(np.abs(eigenvalues[imaginary].imag), 0))
    low, high = crossings[:-1], crossings[1:]
    middles = np.concatenate([np.where(low > 0, np.sqrt(low * high), high / 2), high])
    gains = np.array([discrete_gain(system, mesh, frequency) for frequency in middles])
    return middles[gains > level], gains[gains > level]


def _start(system: DenseSystem, mesh: Mesh, candidates: Array) -> Prediction:
    frequencies = np.append(0.0, candidates)
    gains = [discrete_gain(system, mesh, frequency) for frequency in frequencies]
    return Prediction(max(*gains, system.feedthrough), frequencies[[np.argmax(gains)]])


def criss_cross(system: DenseSystem, mesh: Mesh, candidates: Array, tol: float) -> Prediction:
    """Algorithm 4.3, started from candidate frequencies."""
    best = _start(system, mesh, candidates)
    while best.value > 0:
        level = best.value * (1 + 2 * tol)
        frequencies, gains = _above(system, mesh, level)
        if not len(gains):
            return Prediction((best.value + level) / 2, best.frequencies)
        best = Prediction(float(gains.max()), frequencies[np.argsort(-gains)])
    return best


def bisection(system: DenseSystem, mesh: Mesh, candidates: Array, tol: float) -> Prediction:
    """Algorithm 4.2, with a relative tolerance."""
    low, high = _start(system, mesh, candidates), np.inf
    while low.value > 0 and high - low.value > 2 * tol * low.value:
        level = 2 * low.value if high == np.inf else (low.value + high) / 2
        frequencies, gains = _above(system, mesh, level)
        if len(gains):
            low = Prediction(level, frequencies[np.argsort(-gains)])
        else:
            high = level
    return Prediction((low.value + high) / 2, low.frequencies) if low.value > 0 else low


PREDICTORS: dict[str, Callable[[DenseSystem, Mesh, Array, float], Prediction]] = {
    "criss-cross": criss_cross,
    "bisection": bisection,
}
