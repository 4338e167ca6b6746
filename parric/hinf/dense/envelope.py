"""Where a higher peak or a root can lie, whatever the delays are.

With A_i = L_i R_i, the delays close a loop of modulus one around a system M without delay, from (u, w) to (y, R x).
Where some diagonal scaling of the loop's channels brings the gain of M below one, the small-gain theorem rules out
a root and keeps G below the level. For one scaling those frequencies follow from one Hamiltonian matrix.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg

from parric.arrays import Array
from parric.hinf.dense.pencil import hamiltonian, low_rank, nearest_to_axis
from parric.linalg.blocks.lowrank import EPS
from parric.system.dense import DenseSystem

# From one frequency up to another, which may be infinite.
Band = tuple[float, float]
_MOST_SCALINGS = 14


def peak_bands(system: DenseSystem, level: float, slack: float) -> list[Band]:
    """Outside these bands G stays below the level. Bands up to `slack` wide in all are not narrowed further."""
    L, R = _channels(system)
    B, C, D = system.B / np.sqrt(level), system.C / np.sqrt(level), system.D / level
    (p, m), n = D.shape, system.n
    if system.tau_D:
        U, sigma, Vh = np.linalg.svd(D, full_matrices=False)
        after, before, rank = U * np.sqrt(sigma), np.sqrt(sigma)[:, None] * Vh, len(sigma)
        B, C = np.hstack([B, np.zeros((n, rank))]), np.vstack([C, np.zeros((rank, n))])
        D = np.block([[np.zeros_like(D), after], [before, np.zeros((rank, rank))]])
    direct = scipy.linalg.block_diag(D, np.zeros((len(R), len(R)))) if len(R) else D
    loop = DenseSystem(system.A, np.hstack([B, L]), np.vstack([C, R]), direct)
    return _intersection(_bands(loop, p, m, slack), [(0.0, system.top_frequency(level))])


def root_bands(system: DenseSystem, slack: float) -> list[Band]:
    """Outside these bands the loop through the delays has a spectral radius below one on the imaginary axis."""
    L, R = _channels(system)
    return _bands(DenseSystem(system.A, L, R, np.zeros((len(R), len(R)))), 0, 0, slack)


def _channels(system: DenseSystem) -> tuple[Array, Array]:
    factors = [(np.zeros((system.n, 0)), np.zeros((0, system.n))), *map(low_rank, system.delayed)]
    return np.hstack([L for L, _ in factors]), np.vstack([R for _, R in factors])


def _bands(loop: DenseSystem, p: int, m: int, slack: float) -> list[Band]:
    """The first p outputs and m inputs of `loop` are those of G, and are not scaled."""
    bands: list[Band] = [(0.0, np.inf)]
    settled: set[Band] = set()
    for _ in range(_MOST_SCALINGS):
        unsettled = [band for band in bands if band not in settled]
        if not unsettled or sum(high - low for low, high in bands) <= slack:
            break
        low, high = widest = max(unsettled, key=lambda band: band[1] - band[0])
        if high == np.inf:
            probes = max(low, loop.speed) * np.array([2, 30, 1e3, 1e6])
        else:
            probes = low + (high - low) * np.array([0.5, 0.1, 0.9, 0.99])
        for M in loop.response(probes):
            left, right, gain = _best_scaling(M, p, m)
            if gain < 1:
                scaled = replace(loop, B=loop.B / right, C=left[:, None] * loop.C, D=left[:, None] * loop.D / right)
                bands = _intersection(bands, _not_below_one(scaled))
                break
        if widest in bands:
            settled.add(widest)
    return bands


def _best_scaling(M: Array, p: int, m: int) -> tuple[Array, Array, float]:
    """Scales for the rows and columns, by Osborne's balancing in Schatten norms that approach the 2-norm."""

    def scaled(d: Array) -> tuple[Array, Array, Array, Array, Array]:
        left, right = np.append(np.ones(p), d), np.append(np.ones(m), d)
        U, values, Vh = np.linalg.svd(left[:, None] * M / right, full_matrices=False)
        return left, right, U, values, Vh

    def schatten(sigma: Array, power: int) -> float:
        return float(sigma[0] * np.sum((sigma / sigma[0]) ** power) ** (1 / power)) if sigma[0] else 0.0

    d = np.ones(len(M) - p)
    left, right, U, sigma, Vh = scaled(d)
    best = left, right, float(sigma[0])
    for power in (2, 16, 256):
        step = 0.25 if power == 2 else 0.125
        for _ in range(8 if len(M) < 60 else 3):
            if best[2] < 0.1:
                return best
            weights = (sigma / sigma[0]) ** power
            outflow, inflow = np.abs(U[p:]) ** 2 @ weights, weights @ np.abs(Vh[:, m:]) ** 2
            trial = d * np.clip(((inflow + 1e-30) / (outflow + 1e-30)) ** step, 1 / 30, 30)
            outcome = scaled(trial)
            if schatten(outcome[3], power) <= schatten(sigma, power):
                d, (left, right, U, sigma, Vh) = trial, outcome
                best = min(best, (left, right, float(sigma[0])), key=lambda scaling: scaling[2])
            else:
                step /= 3
        if best[2] < 0.7:
            break
    return best


def _not_below_one(system: DenseSystem) -> list[Band]:
    """The bands where a system without delay has a gain of one or more, widened by the rounding errors."""
    if np.abs(np.linalg.svd(system.D, compute_uv=False) - 1).min() < 1e-13:
        return [(0.0, np.inf)]
    H = scipy.linalg.lapack.dgebal(hamiltonian(system, 1.0).M0, scale=1, permute=0)[0]
    rounding = 10 * EPS * float(np.linalg.norm(H, 1))
    eigenvalues = np.append(scipy.linalg.eigvals(H), system.undelayed_poles)
    marks = np.abs(nearest_to_axis(eigenvalues, system.affordable // 4, rounding).imag)
    # Each eigenvalue gets a short interval of its own, in case two crossings have merged.
    edges = np.unique([0, *(marks * (1 - 1e-7)), *(marks * (1 + 1e-7))])
    probes = np.append((edges[:-1] + edges[1:]) / 2, 2 * edges[-1] + system.speed)
    reached = system.gain(probes) >= 1 - 1e-13
    reached[-1] |= system.feedthrough >= 1
    bands: list[Band] = []
    for low, high in zip(edges[reached], np.append(edges[1:], np.inf)[reached], strict=True):
        low, high = max(low * (1 - 1e-6) - rounding, 0.0), high * (1 + 1e-6) + rounding
        if bands and low <= bands[-1][1]:
            low = bands.pop()[0]
        bands.append((float(low), float(high)))
    return bands


def _intersection(these: list[Band], those: list[Band]) -> list[Band]:
    pairs = ((max(one[0], other[0]), min(one[1], other[1])) for one in these for other in those)
    return [(low, high) for low, high in pairs if low < high]
