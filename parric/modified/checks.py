"""Turning arguments into finite float64 arrays, and the error for problems without an answer."""

from typing import Any

import numpy as np
import scipy.sparse

from parric.arrays import Array
from parric.errors import InputError, NoAnswerError

EPS = float(np.finfo(float).eps)
# Relative to the largest entry.
SYMMETRY_TOLERANCE = 1e-10


class NoSolutionError(NoAnswerError, np.linalg.LinAlgError):
    """The problem has no solution, or more than one."""


def real_array(name: str, value: Any) -> Array:
    """Possibly the caller's own array, so not to be written to."""
    try:
        array = np.asarray(value.toarray() if scipy.sparse.issparse(value) else value)
        if array.dtype.kind in "biufO" and value is not None:
            array = array.astype(float, copy=False)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must hold real numbers") from None
    if array.dtype != float:
        raise InputError(f"{name} must hold real numbers" + (", not complex ones" if array.dtype.kind == "c" else ""))
    if not np.isfinite(array).all() or np.ma.is_masked(value):
        raise InputError(f"{name} holds NaN, infinity or a missing value")
    return array


def number(name: str, value: Any, minimum: float = -np.inf) -> float:
    array = real_array(name, value)
    if array.ndim != 0:
        raise InputError(f"{name} must be one number, not an array of shape {array.shape}")
    if array < minimum:
        raise InputError(f"{name} must be at least {minimum:g}, not {float(array):g}")
    return float(array)


def whole_number(name: str, value: Any, minimum: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < minimum:
        raise InputError(f"{name} must be a whole number, at least {minimum}, not {value!r}")
    return int(value)


def vector(name: str, value: Any, length: int | None = None) -> Array:
    """A row or a column counts as a vector."""
    array = real_array(name, value)
    if array.ndim > 2 or (array.ndim == 2 and 1 not in array.shape):
        raise InputError(f"{name} must be a vector, not an array of shape {array.shape}")
    if length is not None and array.size != length:
        raise InputError(f"{name} must have {length} entries, not {array.size}")
    return array.ravel()


def matrix(name: str, value: Any, rows: int | None = None) -> Array:
    """A vector counts as one column."""
    array = real_array(name, value)
    if array.ndim == 1:
        array = array[:, None]
    if array.ndim != 2:
        raise InputError(f"{name} must be a matrix, not an array of shape {array.shape}")
    if rows is not None and len(array) != rows:
        raise InputError(f"{name} must have {rows} rows, not {len(array)}")
    return array


def symmetric(name: str, value: Any, order: int | None = None) -> Array:
    """The symmetric part of a matrix that is symmetric up to rounding."""
    array = matrix(name, value, order)
    if array.shape[0] != array.shape[1] or not array.size:
        raise InputError(f"{name} must be square and not empty; it is {array.shape[0]} by {array.shape[1]}")
    half_difference = array.T / 2 - array / 2
    if abs(half_difference).max() > SYMMETRY_TOLERANCE * abs(array).max():
        raise InputError(f"{name} must be symmetric")
    return array + half_difference


def rank_tolerance(rtol: float | None, size: int) -> float:
    """The user's tolerance, or else one a little above the relative rounding error in matrices of this size."""
    return EPS * min(max(10 * size, 100), 10_000) if rtol is None else number("rtol", rtol, 0)
