"""Total least squares (Golub 1973, section 6)."""

from typing import Any

import numpy as np
from scipy.linalg.lapack import dgejsv

from parric.arrays import Array
from parric.errors import InputError, NotConvergedError
from parric.modified import checks
from parric.modified.checks import NoSolutionError


def total_least_squares(A: Any, b: Any, *, row_weights: Any = None, column_weights: Any = None) -> Array:
    """The x with (A + E) x = b + e for the smallest Frobenius norm of P [E e] Q.

    For an m by n A, P = diag(row_weights) has m positive entries and Q = diag(column_weights) has n + 1, the last for
    b. A large weight marks data as accurate. Raises NoSolutionError if there is no such x, or more than one.
    """
    A = checks.matrix("A", A)
    m, n = A.shape
    if not A.size:
        raise InputError("A is empty")
    b = checks.vector("b", b, m)
    p, q = _weights("row_weights", row_weights, m), _weights("column_weights", column_weights, n + 1)
    M = np.zeros((max(m, n + 1), n + 1), order="F")
    M[:m] = p[:, None] * np.column_stack([A, b]) * q
    M /= abs(M).max() or 1.0
    s, V = _jacobi_svd(M)

    # How far each singular value moves when every column is rounded relative to its own length.
    noise = checks.rank_tolerance(None, n) * (np.hypot.reduce(M, axis=0) @ abs(V))
    gaps = s[:-1] - s[-1]
    if np.any(gaps <= noise[:-1] + noise[-1]):
        raise NoSolutionError(
            "the total least squares problem has no unique solution: the smallest singular value of [A b] is multiple"
        )
    mixing = (s[:-1] * noise[-1] + s[-1] * noise[:-1]) / (s[:-1] + s[-1]) / gaps
    if abs(V[-1, -1]) <= abs(V[-1, :-1]) @ mixing:
        raise NoSolutionError(
            "the total least squares problem has no solution: A is as close to losing rank as [A b] is"
        )
    z = q * V[:, -1]
    return -z[:-1] / z[-1]


def _weights(name: str, value: Any, length: int) -> Array:
    weights = np.ones(length) if value is None else checks.vector(name, value, length)
    if weights.min() <= 0:
        raise InputError(f"{name} must be positive")
    return weights / weights.max()


def _jacobi_svd(M: Array) -> tuple[Array, Array]:
    """The singular values and right vectors, with an accuracy that the scaling of the columns does not harm."""
    s, _, V, scaling, _, status = dgejsv(M, joba=0, jobu=0, jobv=0, jobr=0, jobt=0, jobp=0)
    if status:
        raise NotConvergedError("the singular value decomposition of [A b] did not converge")
    return s * (scaling[0] / scaling[1] if s[0] else 0.0), V
