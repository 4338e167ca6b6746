"""The small matrices of a CFQADI step."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.linalg

from parric.arrays import Array
from parric.errors import LinearSolveError, NoStabilizingSolutionError
from parric.linalg.blocks.lowrank import signed_factor


@dataclass(frozen=True)
class Step:
    """inv(Y) = M diag(signs) M', and W gains E'V M weights."""

    M: Array
    signs: Array
    weights: Array


def real_form(shifts: Sequence[complex], width: int) -> tuple[Array, Array]:
    """Sigma and h, where V has `width` columns for a real shift, and the real and imaginary parts for a pair."""
    return _real_form(tuple(shifts), width)


@lru_cache(8)
def _real_form(shifts: tuple[complex, ...], width: int) -> tuple[Array, Array]:
    blocks = [[[q.real, q.imag], [-q.imag, q.real]] if q.imag else [[q.real]] for q in shifts]
    first = np.concatenate([np.eye(1, len(block)) for block in blocks], axis=1)
    return np.kron(scipy.linalg.block_diag(*blocks), np.eye(width)), np.kron(first, np.eye(width))


def step_coefficients(shifts: Sequence[complex], T: Array, VB: Array, R_inverse: Array) -> Step:
    """Solve Sigma'Y + Y Sigma + h'Th + VB R_inverse VB' = 0 in square-root form.

    Under a high gain the last term dwarfs the one before it, and forming Y would lose that one.
    """
    if not np.isfinite(VB).all():
        raise LinearSolveError("a shifted solve overflowed")
    h = real_form(shifts, len(T))[1]
    root, root_signs = signed_factor(R_inverse)
    H, J = np.vstack([h, (VB @ root).T]), np.concatenate([T, root_signs])
    parts = [H @ term for term in _square_root_terms(tuple(shifts), len(T))]
    J = np.tile(J, len(parts))
    Q, upper = np.linalg.qr(np.vstack(parts))
    M, signs = scipy.linalg.solve_triangular(upper, np.eye(len(upper))), np.full(len(upper), J[0])
    if (J[0] != J).any():
        values, vectors = np.linalg.eigh((Q.T * J) @ Q)
        if (T > 0).all() and (root_signs < 0).all() and values[0] <= 0:
            raise NoStabilizingSolutionError("the gain from input to output is too large for this equation")
        if np.abs(values).min() < 1e-10:
            raise LinearSolveError("a step of an indefinite equation broke down")
        M, signs = M @ (vectors / np.sqrt(np.abs(values))), np.sign(values)
    return Step(M, signs, signs[:, None] * (h @ M).T * T)


@lru_cache(4)
def _square_root_terms(shifts: tuple[complex, ...], width: int) -> list[Array]:
    """Real P_i such that sum_i P_i' Q P_i solves Sigma'Y + Y Sigma + Q = 0: ADI is exact on Sigma's own eigenvalues."""
    Sigma = real_form(shifts, 1)[0]
    I = np.eye(len(Sigma))
    terms = []
    product: Array = I
    for q in (each for shift in shifts for each in ([shift, shift.conjugate()] if shift.imag else [shift.real])):
        resolvent = np.linalg.solve(Sigma + np.conj(q) * I, product)
        term = np.sqrt(-2 * q.real) * resolvent
        terms += [term.real, term.imag] if np.iscomplexobj(term) else [term]
        product = (Sigma - q * I) @ resolvent
    return [np.kron(term, np.eye(width)) for term in terms]
