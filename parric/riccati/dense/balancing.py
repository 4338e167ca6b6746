"""Balancing the Hamiltonian by powers of two. Its off-diagonal blocks count here, unlike in the scaling of a system."""

from dataclasses import replace

import numpy as np

from parric.arrays import Array
from parric.riccati.dense.equation import DenseEquation
from parric.riccati.dense.factored import Factored
from parric.system.dense import equilibration
from parric.system.scaling import power_of_two

# Scale factors that differ by less than this are not worth applying.
_WORTHWHILE_SPREAD = 8


def balanced(equation: DenseEquation) -> DenseEquation:
    """The equation with E equilibrated, and with rows and columns of like size in its Hamiltonian."""
    if equation.E is not None:
        equation = scaled(equation, *equilibration(equation.E))
        pivots = equation.mass.diagonal()
        if np.array_equal(equation.mass, np.diag(power_of_two(pivots))):
            equation = replace(scaled(equation, 1 / pivots, np.ones(equation.n)), E=None)
    states = _state_scales(equation)
    return scaled(equation, 1 / states, states)


def scaled(equation: DenseEquation, left: Array, right: Array) -> DenseEquation:
    """The equation for LAR, LER, LGL and RQR with diagonal L and R. Without an E, R must be the inverse of L."""
    if (left == 1).all() and (right == 1).all():
        return equation

    def factor(given: Factored | None, scale: Array) -> Factored | None:
        return None if given is None else Factored(scale[:, None] * given.L, given.signs)

    both = np.outer(left, right)
    return DenseEquation(
        A=equation.A * both,
        G=equation.G * np.outer(left, left),
        Q=equation.Q * np.outer(right, right),
        E=None if equation.E is None else equation.E * both,
        G_factor=factor(equation.G_factor, left),
        Q_factor=factor(equation.Q_factor, right),
        left=left if equation.left is None else left * equation.left,
        right=right if equation.right is None else right * equation.right,
    )


def _state_scales(equation: DenseEquation) -> Array:
    """Damped sweeps over all states at once. The diagonal of A counts, so reducible matrices are not overdone."""
    A, G, Q = equation.A**2, equation.G**2, equation.Q**2
    if not (G.any() and Q.any()):
        # Alone, either has a size that means nothing beside A.
        G = Q = np.zeros_like(A)
    if equation.E is not None:
        A += equation.E**2 * (np.median(A.sum(axis=1)) / np.median(np.sum(equation.E**2, axis=1)))
    # The entries of a very fast state are large by right, and must not be spread over the slow ones.
    haste = np.sqrt(np.maximum(A.diagonal() / (1e4 * np.median(A.sum(axis=1)) or np.inf), 1))
    if haste.max() > 1:
        A, G, Q = (M / np.outer(haste, haste) for M in (A, G, Q))
    squares = np.ones(equation.n)
    for _ in range(100):
        inputs, outputs = G @ (1 / squares) / squares, Q @ squares * squares
        common = np.sqrt(inputs.sum() / outputs.sum()) if inputs.any() and outputs.any() else 1.0
        rows = A @ squares / squares + inputs / common
        columns = (1 / squares) @ A * squares + outputs * common
        imbalance = np.divide(rows, columns, out=np.ones_like(rows), where=(rows > 0) & (columns > 0))
        squares *= np.sqrt(common) * imbalance**0.25
        if not np.abs(np.log(imbalance)).max() > 0.7:
            break
    scales = np.sqrt(squares)
    if not np.isfinite(scales).all():
        return np.ones(equation.n)
    if scales.max() < _WORTHWHILE_SPREAD * scales.min():
        common = np.exp(np.log(scales).mean())
        scales[:] = 1.0 if 1 / _WORTHWHILE_SPREAD < common < _WORTHWHILE_SPREAD else common
    return power_of_two(scales)
