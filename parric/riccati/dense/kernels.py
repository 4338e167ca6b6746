"""Small tools on whole matrices: norms, LU factors, and products beyond double precision."""

import numpy as np
import scipy.linalg

from parric.arrays import Array

EPS = float(np.finfo(float).eps)
_PANEL = 64


def norm(M: Array) -> float:
    """The Frobenius norm, also where the squares of the entries overflow or vanish."""
    plain = float(np.linalg.norm(M))
    if 1e-140 < plain < 1e140 or not 0 < (largest := float(np.abs(M).max(initial=0.0))) < np.inf:
        return plain
    return largest * float(np.linalg.norm(M / largest))


def ratio(part: float, whole: float) -> float:
    """part / whole, where nothing out of nothing is 0."""
    return 0.0 if part == 0 else part / whole if whole != 0 else np.inf


def symmetric(M: Array) -> Array:
    total: Array = M + M.T
    total *= 0.5
    return total


def symmetric_product(U: Array, V: Array) -> Array:
    """U'V where that is symmetric, at little more than half the cost."""
    n = U.shape[1]
    if n < 2 * _PANEL:
        return symmetric(U.T @ V)
    product = np.empty((n, n), np.result_type(U, V))
    width = max(_PANEL, n // 8)
    for first in range(0, n, width):
        last = first + width
        panel = U[:, first:last].T @ V[:, first:]
        panel[:, :width] = symmetric(panel[:, :width])
        product[first:last, first:], product[first:, first:last] = panel, panel.T
    return product


def add_identity(M: Array) -> Array:
    """M + I, in place."""
    M[np.diag_indices_from(M)] += 1
    return M


class LU:
    """The LU factors of a square matrix. Solves with a singular one give infinities and raise nothing."""

    def __init__(self, M: Array) -> None:
        getrf, self._getrs, self._getri, self._gecon = scipy.linalg.get_lapack_funcs(
            ("getrf", "getrs", "getri", "gecon"), (M,)
        )
        self._M = M
        self._factors, self._pivots, info = getrf(M)
        self.singular = info > 0

    def solve(self, right: Array, transposed: bool = False) -> Array:
        if right.size == 0:
            return right
        return self._getrs(self._factors, self._pivots, right, trans=int(transposed))[0]

    def inverse(self) -> Array:
        if self.singular:
            return np.full_like(self._factors, np.inf)
        return self._getri(self._factors, self._pivots, lwork=64 * len(self._M))[0]

    def reciprocal_condition(self) -> float:
        return 0.0 if self.singular else float(self._gecon(self._factors, np.linalg.norm(self._M, 1))[0])


def accurate_product(U: Array, V: Array, V_low: Array | None = None) -> tuple[Array, Array]:
    """U (V + V_low) as a sum of two matrices, good to about seven digits more than U @ V, from three products.

    The leading bits of each row of U and column of V are so few that their product has no rounding error
    (Ozaki, Ogita, Oishi and Rump, 2012).
    """
    bits = (51 - U.shape[1].bit_length()) // 2
    U_head, V_head = _leading_bits(U, bits, axis=1), _leading_bits(V, bits, axis=0)
    V_tail = V - V_head if V_low is None else (V - V_head) + V_low
    return exact_sum(U_head @ V_head, U_head @ V_tail + (U - U_head) @ V)


def exact_sum(U: Array, V: Array) -> tuple[Array, Array]:
    """U + V as rounded, and what the rounding lost."""
    total = U + V
    taken: Array = total - U
    return total, (U - (total - taken)) + (V - taken)


def _leading_bits(M: Array, bits: int, axis: int) -> Array:
    _, exponent = np.frexp(np.abs(M).max(axis=axis, keepdims=True, initial=0.0))
    offset = np.ldexp(1.5, exponent + 52 - bits)
    return (M + offset) - offset
