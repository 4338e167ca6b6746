"""What eigenvalues tell: whether a closed loop is stable, and why an equation has no stabilizing solution."""

import numpy as np
import scipy.linalg

from parric.arrays import Array
from parric.riccati.dense.equation import DenseEquation, Residual
from parric.riccati.dense.factored import Factored
from parric.riccati.dense.kernels import EPS, LU, norm

# How many times an estimated rounding error may be exceeded and still count as one.
_SAFETY = 10
# Each eigenvalue in doubt costs a singular value decomposition.
_MAX_DOUBTFUL = 20


def closed_loop_stability(equation: DenseEquation, X: Array, residual: Residual) -> str:
    """`checked`, `unstable`, or `marginal` if errors like those of rounding could put an eigenvalue on the axis."""
    F, E = residual.closed_loop, equation.mass
    values, left, right = _eigen(F, equation.E)
    if not np.isfinite(values).all():
        return "unstable"
    overlap = np.abs(_forms(left, E, right))
    distances = np.abs(values.real) * overlap
    near = distances <= _reach(equation, X, residual, left, right)
    near &= np.abs(values.real) <= 1e-3 * max(np.abs(values).max(), (norm(F) + norm(equation.A)) / norm(E))
    # Eigenvectors overstate how far a nearly defective eigenvalue moves; singular vectors on the axis do not.
    doubtful = near & (overlap < 1e-2 * np.linalg.norm(E @ right, axis=0)) & (values.real != 0)
    near &= ~doubtful
    rightmost = values[doubtful][np.argsort(-values.real[doubtful])][:_MAX_DOUBTFUL]
    for frequency in np.unique(np.abs(rightmost.imag)):
        U, sizes, Vh = scipy.linalg.svd(F - 1j * frequency * E)
        confirmed = sizes[-1] <= _reach(equation, X, residual, U[:, -1:], Vh[-1:].conj().T)[0]
        near[doubtful & (np.abs(values.imag) == frequency)] = confirmed
    if (values.real[~near] >= 0).any():
        return "unstable"
    return "marginal" if near.any() else "checked"


def unreachable_mode(equation: DenseEquation, threshold: float) -> str | None:
    """The reason, if an eigenvalue outside the open left half plane has a left eigenvector that G all but annuls."""
    A, E = equation.A, equation.mass
    factor = equation.G_factor
    # Columns of opposite sign can cancel, so only a definite factor shows what G reaches.
    inputs = equation.G if factor is None or len(np.unique(factor.signs)) > 1 else factor.L
    inputs = inputs / (norm(inputs) or 1.0)
    values, left, _ = _eigen(A, equation.E)
    scale = norm(A) / norm(E) or 1.0
    noise = _SAFETY * EPS * scale
    seen = np.zeros(len(values), dtype=bool)
    for index in np.argsort(-values.real):
        value = values[index]
        if not value.real >= -noise or value.imag < 0:
            continue
        unreachable = norm(left[:, index].conj() @ inputs) <= threshold
        cluster = np.abs(values - value) <= 1e-5 * (abs(value) + 1e-2 * scale)
        if not unreachable and cluster.sum() > 1 and not seen[index]:
            # The eigenvectors of a multiple eigenvalue are arbitrary, and only its mean is accurate.
            seen |= cluster
            value = values[cluster].mean()
            hautus = np.hstack([(A - value * E) / (norm(A) or 1.0), inputs])
            unreachable = value.real >= -noise and scipy.linalg.svdvals(hautus)[-1] <= min(threshold, 100 * EPS)
        if unreachable and inputs.any():
            return f"the system is not stabilizable: no input reaches its eigenvalue {_written(value, noise)}"
        if unreachable:
            return f"the system has the unstable eigenvalue {_written(value, noise)}, and no quadratic term moves it"
    return None


class HamiltonianSpectrum:
    """The eigenvalues of the Hamiltonian pencil, with first-order bounds on their errors."""

    def __init__(self, equation: DenseEquation) -> None:
        H, K = equation.hamiltonian(), equation.hamiltonian_mass()
        self.values, left, right = _eigen(H, None if equation.E is None else K)
        self.errors = _SAFETY * EPS * (norm(H) + np.abs(self.values) * norm(K)) / np.abs(_forms(left, K, right))
        scale = max(np.abs(self.values).max(), norm(H) / norm(K))
        self.may_touch_axis = bool((np.abs(self.values.real) <= np.minimum(self.errors, 1e-3 * scale)).any())

    def crossing(self, only_simple: bool) -> str | None:
        """The reason, if an eigenvalue is on the axis. A simple one rules out a marginal solution too."""
        values = self.values
        for index in np.flatnonzero(np.abs(values.real) <= np.minimum(self.errors, 1e-8 * np.abs(values))):
            gap = np.partition(np.abs(values - values[index]), 1)[1]
            if not only_simple or gap > 100 * self.errors[index]:
                return (
                    f"the Hamiltonian has eigenvalues on the imaginary axis, at frequency {abs(values[index].imag):.6g}"
                    ": the gain reaches gamma there, the system is not passive, or the weights are too indefinite"
                )
        return None


def _reach(equation: DenseEquation, X: Array, residual: Residual, left: Array, right: Array) -> Array:
    """How far rounding moves y'(F - lambda E)x for each pair of columns y and x.

    An error d in the equation moves the eigenvalue a of the Hamiltonian [a g; d -a] to the root of a^2 + gd.
    """
    x, y, costates = np.abs(right), np.abs(left), equation.times_E(X) @ right
    A, z = np.abs(equation.A), np.abs(costates)
    error = _rounding(equation.Q, equation.Q_factor, right) + _rounding(equation.G, equation.G_factor, costates)
    error += 2 * EPS * _forms(z, A, x) + np.abs(_forms(right, residual.matrix, right))
    gain = np.abs(_forms(left, equation.G, left))
    direct = EPS * (_forms(y, A, x) + norm(residual.closed_loop) / np.sqrt(equation.n))
    return _SAFETY * direct + np.sqrt(_SAFETY * gain * error)


def _rounding(M: Array, factor: Factored | None, vectors: Array) -> Array:
    """How much v'Mv changes, for each column v, when M or else its factor is rounded."""
    sizes = np.abs(vectors)
    if factor is None:
        return EPS * _forms(sizes, np.abs(M), sizes)
    noise = EPS * (np.abs(factor.L.T) @ sizes)
    return np.sum(noise * (2 * np.abs(factor.L.T @ vectors) + noise), axis=0)


def _forms(left: Array, M: Array, right: Array) -> Array:
    return np.sum(left.conj() * (M @ right), axis=0)


def _eigen(A: Array, E: Array | None) -> tuple[Array, Array, Array]:
    """Eigenvalues with left and right eigenvectors of length 1. QZ is slow, so a large harmless E is divided out."""
    if E is not None and len(A) > 200 and (mass := LU(E)).reciprocal_condition() > 1e-3:
        values, left, right = scipy.linalg.eig(mass.solve(A), left=True)
        left = mass.solve(left.real, True) + 1j * mass.solve(left.imag, True)
    else:
        values, left, right = scipy.linalg.eig(A, E, left=True)
    return values, left / np.linalg.norm(left, axis=0), right / np.linalg.norm(right, axis=0)


def _written(value: complex, noise: float) -> str:
    real = f"{value.real if abs(value.real) > noise else 0:.6g}"
    return real if abs(value.imag) <= max(noise, 1e-7 * abs(value)) else f"{real} +/- {abs(value.imag):.6g}i"
