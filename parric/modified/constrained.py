"""Stationary values of quadratic and bilinear forms under linear constraints (Golub 1973, sections 1 and 2)."""

from typing import Any

import numpy as np

from parric.arrays import Array
from parric.modified import checks
from parric.modified.bases import Complement, range_basis


def constrained_eigh(A: Any, C: Any, *, rtol: float | None = None) -> tuple[Array, Array]:
    """The stationary values of x'Ax under x'x = 1 and C'x = 0, ascending, and the vectors x as columns.

    A is symmetric of order n. C has n rows and any rank r, or is None; there are n - r values. With its columns scaled
    to unit length, singular values of C below `rtol` times the largest count as zero.
    """
    A = checks.symmetric("A", A)
    feasible = _feasible_space("C", C, len(A), rtol)
    values, Z = np.linalg.eigh(feasible.restrict_form(A))
    return values, feasible.extend(Z)


def constrained_svd(A: Any, C: Any, D: Any, *, rtol: float | None = None) -> tuple[Array, Array, Array]:
    """The stationary values of x'Ay for unit vectors with C'x = 0 and D'y = 0, as (U, s, Vt) like NumPy's `svd`.

    The values s descend; the x are the columns of U, and the y the rows of Vt. C and D have any rank, or are None.
    """
    A = checks.matrix("A", A)
    left, right = _feasible_space("C", C, A.shape[0], rtol), _feasible_space("D", D, A.shape[1], rtol)
    U, s, Vt = np.linalg.svd(left.restrict(right.restrict(A.T).T), full_matrices=False)
    return left.extend(U), s, right.extend(Vt.T).T


def _feasible_space(name: str, C: Any, n: int, rtol: float | None) -> Complement:
    return Complement(range_basis(np.zeros((n, 0)) if C is None else checks.matrix(name, C, n), rtol))
