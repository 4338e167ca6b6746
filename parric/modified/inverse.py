"""Constraints that yield prescribed stationary values (Golub 1973, section 3)."""

from typing import Any

import numpy as np

from parric.arrays import Array
from parric.modified import checks
from parric.modified.bases import range_basis
from parric.modified.checks import NoSolutionError
from parric.modified.secular import interlacing_weights


def constraint_for_values(A: Any, values: Any) -> Array:
    """A unit vector c such that the stationary values of x'Ax under c'x = 0 are the n - 1 given `values`.

    A is symmetric, or a vector that stands for a diagonal matrix. The values, in any order, must interlace its
    eigenvalues and may equal them. Changing the sign of c along any eigenvector gives another answer.
    """
    A = checks.real_array("A", A)
    is_diagonal = A.ndim == 1 and A.size > 0
    eigenvalues, Q = (np.sort(A), None) if is_diagonal else np.linalg.eigh(checks.symmetric("A", A))
    values = np.sort(checks.vector("values", values, len(A) - 1))
    below, above = eigenvalues[:-1], eigenvalues[1:]
    between = np.clip(values, below, above)
    outside = np.flatnonzero(abs(values - between) > checks.rank_tolerance(None, len(A)) * abs(eigenvalues).max())
    if outside.size:
        j = outside[0]
        raise NoSolutionError(
            f"the values must interlace the eigenvalues of A, but {values[j]} is not between {below[j]} and {above[j]}"
        )
    # A repeated eigenvalue stays a stationary value anyway, so c needs only one of its eigenvectors.
    distinct = np.append(above > below, True)
    weights = np.zeros(len(A))
    weights[distinct] = interlacing_weights(eigenvalues[distinct], between[distinct[:-1]], np.zeros(len(A)))
    c = np.sqrt(weights / weights.sum())
    return c[np.argsort(np.argsort(A))] if Q is None else Q @ c


def constraint_rotation(A: Any, C: Any, *, rtol: float | None = None) -> Array:
    """An orthogonal H such that the stationary values of x'Ax under (HC)'x = 0 are the largest eigenvalues of A.

    C has any rank r, decided as in `constrained_eigh`; the n - r largest eigenvalues remain.
    """
    A = checks.symmetric("A", A)
    Q = np.linalg.qr(range_basis(checks.matrix("C", C, len(A)), rtol), mode="complete")[0]
    return np.linalg.eigh(A)[1] @ Q.T
