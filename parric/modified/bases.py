"""Orthonormal bases of a range and of its complement."""

import numpy as np
import scipy.linalg
from scipy.linalg.lapack import dormqr

from parric.arrays import Array
from parric.modified.checks import rank_tolerance


def range_basis(C: Array, rtol: float | None = None) -> Array:
    """The rank is decided with columns of unit length, since their lengths do not change the range."""
    largest = abs(C).max(axis=0, initial=0)
    C = C[:, largest > 0] / largest[largest > 0]
    tolerance = rank_tolerance(rtol, max(C.shape))
    U, s, _ = np.linalg.svd(C / np.linalg.norm(C, axis=0), full_matrices=False)
    return U[:, s > tolerance * s.max(initial=0)]


class Complement:
    """An orthonormal basis N of the complement of r independent columns, held as r Householder reflections."""

    def __init__(self, columns: Array) -> None:
        self.rank = columns.shape[1]
        self._reflections = scipy.linalg.qr(columns, mode="raw")[0] if self.rank else ()

    def restrict(self, M: Array) -> Array:
        """N'M."""
        return self._reflect("T", M)[self.rank :]

    def restrict_form(self, A: Array) -> Array:
        """N'AN, for a symmetric A."""
        return self.restrict(self.restrict(A).T)

    def extend(self, Z: Array) -> Array:
        """NZ."""
        return self._reflect("N", np.vstack([np.zeros((self.rank, Z.shape[1])), Z]))

    def _reflect(self, transpose: str, M: Array) -> Array:
        if not self.rank or not M.size:
            return M
        return dormqr("L", transpose, *self._reflections, M, lwork=64 * (M.shape[1] + 65))[0]
