"""The stable right deflating subspace of a regular pencil, by the sign function."""

from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import scipy.linalg

from parric.arrays import Array
from parric.errors import InputError, NoAnswerError, NotConvergedError
from parric.riccati.dense import sign
from parric.riccati.dense.checks import square_matrix
from parric.riccati.dense.kernels import EPS, norm
from parric.system.scaling import power_of_two


@dataclass(frozen=True, eq=False)
class DeflatingSubspace:
    # Orthonormal columns, one for each finite eigenvalue with a negative real part.
    basis: Array
    # The least change to [Z Y], relative and in the Frobenius norm, that makes the basis exact.
    backward_error: float
    # For each step, the relative distance of the iterate from its own inverse.
    history: tuple[float, ...]

    @property
    def steps(self) -> int:
        return len(self.history)


def stable_subspace(
    Z: Any, Y: Any = None, *, tol: float = 1e-6, max_steps: int = sign.MAX_SIGN_STEPS
) -> DeflatingSubspace:
    """The stable right deflating subspace of Z - lambda Y, by Byers and Benner's inverse-free sign iteration.

    The pencil is real or complex and regular; Y defaults to the identity. Zero and infinite eigenvalues are left out.
    Others on the imaginary axis may keep the iteration from converging. Raises NotConvergedError, with the subspace as
    its `result`, if the backward error is above `tol`.
    """
    return _subspace(Z, Y, sign.inverse_free_step, tol, max_steps)


def sign_newton(Z: Any, Y: Any = None, *, tol: float = 1e-6, max_steps: int = sign.MAX_SIGN_STEPS) -> DeflatingSubspace:
    """As `stable_subspace`, by Gardiner and Laub's generalized sign-Newton iteration: cheaper, but less accurate."""
    return _subspace(Z, Y, sign.newton_step, tol, max_steps)


def backward_error(Z: Array, Y: Array, basis: Array) -> float:
    """The Frobenius norm of the least change to [Z Y] for which the orthonormal basis is deflating."""
    if basis.shape[1] == 0:
        return 0.0
    return norm(scipy.linalg.svdvals(np.hstack([Z @ basis, Y @ basis]))[basis.shape[1] :])


def _subspace(Z: Any, Y: Any, step: sign.SignStep, tol: float, max_steps: int) -> DeflatingSubspace:
    Z = square_matrix("Z", Z, allow_complex=True)
    Y = np.eye(len(Z)) if Y is None else square_matrix("Y", Y, len(Z), allow_complex=True)
    if not tol > 0 or max_steps < 1:
        raise InputError("tol and max_steps must be positive")
    Z, Y = (M / power_of_two(np.array(norm(M))) for M in (Z, Y))
    rows = power_of_two(np.linalg.norm(np.hstack([Z, Y]), axis=1, keepdims=True))
    finite_Z, finite_Y, finite = _without_infinite(Z / rows, Y / rows)
    core_Y, core_Z, nonzero = _without_infinite(finite_Y, finite_Z)
    basis, history = finite @ nonzero, []
    if len(core_Z):
        with np.errstate(all="ignore"):
            for pencil in islice(sign.iterates(core_Z, core_Y, step), max_steps):
                history.append(pencil[2])
        if not np.isfinite(history[-1]):
            raise NoAnswerError("the sign iteration broke down: the pencil has eigenvalues on the imaginary axis")
        basis = basis @ _stable_part(pencil[0], pencil[1])
    result = DeflatingSubspace(basis, backward_error(Z, Y, basis) / norm(np.hstack([Z, Y])), tuple(history))
    if result.backward_error > tol or not _is_stable(Z, Y, basis) or (history and history[-1] > 0.1):
        raise NotConvergedError(
            f"the sign iteration did not converge in {result.steps} steps (backward error "
            f"{result.backward_error:.1e}): the pencil is ill-conditioned, or has eigenvalues on the imaginary axis",
            result,
        )
    return result


def _without_infinite(Z: Array, Y: Array) -> tuple[Array, Array, Array]:
    """The pencil on the deflating subspace of its finite eigenvalues, and a basis of that, by a staircase of SVDs."""
    basis = np.eye(len(Z))
    Z_noise, Y_noise = (4 * len(Z) * EPS * norm(M) for M in (Z, Y))
    while len(Z) and (rank := int(np.sum(scipy.linalg.svdvals(Y) > Y_noise))) < len(Z):
        U = scipy.linalg.svd(Y)[0].conj().T
        _, sizes, Vh = scipy.linalg.svd(U[rank:] @ Z)
        if sizes[-1] <= Z_noise:
            raise InputError("the pencil is singular: det(Z - lambda Y) is zero for every lambda")
        V = Vh[len(Z) - rank :].conj().T
        Z, Y, basis = U[:rank] @ Z @ V, U[:rank] @ Y @ V, basis @ V
    return Z, Y, basis


def _stable_part(Z: Array, Y: Array) -> Array:
    """The null space of Z + Y. Its dimension needs no threshold: the generalized singular values are 0 or 1."""
    stacked = scipy.linalg.qr(np.vstack([Z + Y, Z - Y]), mode="economic")[0]
    dimension = round(norm(stacked[len(Z) :]) ** 2)
    return scipy.linalg.svd(Z + Y)[2][len(Z) - dimension :].conj().T


def _is_stable(Z: Array, Y: Array, basis: Array) -> bool:
    """False if rounding has swept eigenvalues from the axis into the subspace."""
    if basis.shape[1] == 0:
        return True
    left = scipy.linalg.qr(Y @ basis, mode="economic")[0].conj().T
    values = scipy.linalg.eigvals(left @ Z @ basis, left @ Y @ basis)
    return bool((np.abs(values.real) > 100 * EPS * np.abs(values)).all())
