"""Checking the arguments of the dense solvers."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from parric.arrays import Array
from parric.errors import InputError
from parric.riccati.dense.equation import DenseEquation
from parric.riccati.dense.factored import Factored
from parric.riccati.dense.kernels import norm, symmetric


def square_matrix(name: str, given: Any, n: int | None = None, allow_complex: bool = False) -> Array:
    """A finite square array in double precision, of order n if that is given."""
    try:
        M = np.asarray(given.toarray() if scipy.sparse.issparse(given) else given)
        M = M.astype(complex if np.iscomplexobj(M) else float, copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a matrix of numbers") from error
    if np.iscomplexobj(M) and not allow_complex:
        raise InputError(f"{name} must be real")
    if M.ndim != 2 or M.shape[0] != M.shape[1] or M.size == 0:
        raise InputError(f"{name} must be a square matrix, but has shape {M.shape}")
    if n is not None and len(M) != n:
        raise InputError(f"{name} must be {n} by {n}, but has shape {M.shape}")
    if not np.isfinite(M).all():
        raise InputError(f"{name} has entries that are not finite")
    return M


def checked_equation(A: Any, G: Any, Q: Any, E: Any) -> DenseEquation:
    A = square_matrix("A", A)
    n = len(A)
    (G, G_factor), (Q, Q_factor) = _symmetric_term("G", G, n), _symmetric_term("Q", Q, n)
    return DenseEquation(A, G, Q, None if E is None else square_matrix("E", E, n), G_factor, Q_factor)


def checked_shifts(shifts: Sequence[complex]) -> list[complex]:
    """The real shifts, and one of each conjugate pair."""
    values = [complex(shift) for shift in shifts]
    if not values or not all(shift.real < 0 and np.isfinite(shift) for shift in values):
        raise InputError("shifts must be one or more numbers with negative real parts")
    if Counter(values) != Counter(shift.conjugate() for shift in values):
        raise InputError("complex shifts must come in conjugate pairs")
    return [shift for shift in values if shift.imag >= 0]


def _symmetric_term(name: str, given: Any, n: int) -> tuple[Array, Factored | None]:
    if isinstance(given, Factored):
        if len(given.L) != n or not np.isfinite(given.L).all():
            raise InputError(f"the factor of {name} must have {n} rows of finite entries")
        return given.dense(), given
    if np.isscalar(given) and given == 0:
        return np.zeros((n, n)), Factored(np.zeros((n, 0)), np.zeros(0))
    M = square_matrix(name, given, n)
    result = symmetric(M)
    if norm(M - result) > 1e-10 * norm(result):
        raise InputError(f"{name} must be symmetric")
    return result, None
