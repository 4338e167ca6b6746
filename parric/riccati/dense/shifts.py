"""Shifts for QADI, from the extreme eigenvalues of the Hamiltonian pencil."""

from collections.abc import Callable

import numpy as np

from parric.arrays import Array
from parric.riccati.dense.equation import DenseEquation
from parric.riccati.dense.kernels import LU, add_identity, norm, ratio

_POWER_STEPS = 8


def modulus_range(equation: DenseEquation) -> tuple[float, float]:
    """Rough values of the least and the greatest modulus of an eigenvalue, by power iterations. Both are positive."""
    A, E, n = equation.A, equation.E, equation.n
    mass, solve = equation.mass_factors, _hamiltonian_solver(equation)

    def forward(v: Array) -> Array:
        top, bottom = A @ v[:n] + equation.G @ v[n:], equation.Q @ v[:n] - v[n:] @ A
        return np.concatenate([top, bottom] if mass is None else [mass.solve(top), mass.solve(bottom, True)])

    def backward(v: Array) -> Array:
        return solve(v if E is None else np.concatenate([E @ v[:n], v[n:] @ E]))

    greatest = _growth(forward, 2 * n)
    if not 0 < greatest < np.inf:
        greatest = ratio(norm(A), norm(equation.mass)) or 1.0
    least = ratio(1.0, _growth(backward, 2 * n))
    if not 1e-24 * greatest < least < np.inf:
        # No shift helps an eigenvalue at zero.
        least = 1e-2 * greatest
    return min(least, greatest), max(least, greatest)


def spread_shifts(least: float, greatest: float, count: int) -> list[float]:
    """Shifts in geometric progression. A single one is Wong and Balakrishnan's -sqrt(least * greatest)."""
    return [-least * (greatest / least) ** ((index + 0.5) / count) for index in range(count)]


def _growth(apply: Callable[[Array], Array], size: int) -> float:
    v = np.random.default_rng(0).standard_normal(size)
    lengths = []
    for _ in range(_POWER_STEPS):
        v = apply(v)
        lengths.append(norm(v))
        if not 0 < lengths[-1] < np.inf:
            return lengths[-1]
        v /= lengths[-1]
    # Eigenvalues come in pairs of one modulus, so only an even number of steps shows the rate.
    return float(np.exp(np.log(lengths[-4:]).mean()))


def _hamiltonian_solver(equation: DenseEquation) -> Callable[[Array], Array]:
    """Solves with [A G; Q -A'], through the factors of A alone where G and Q have low rank."""
    if equation.thin_factors is None or (A := LU(equation.A)).reciprocal_condition() < 1e-12:
        return LU(equation.hamiltonian()).solve
    (G, Q), n = equation.thin_factors, equation.n
    solved_G, solved_Q = A.solve(G.L * G.signs), A.solve(Q.L * Q.signs, True)
    coupling = np.block(
        [[np.zeros((G.width, G.width)), -G.L.T @ solved_Q], [Q.L.T @ solved_G, np.zeros((Q.width, Q.width))]]
    )
    capacitance = LU(add_identity(coupling)) if coupling.size else None

    def solve(v: Array) -> Array:
        top, bottom = A.solve(v[:n]), -A.solve(v[n:], True)
        weights = np.concatenate([bottom @ G.L, top @ Q.L])
        weights = weights if capacitance is None else capacitance.solve(weights)
        return np.concatenate([top - solved_G @ weights[: G.width], bottom + solved_Q @ weights[G.width :]])

    return solve
