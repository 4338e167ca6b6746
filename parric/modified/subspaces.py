"""Angles between subspaces, and their intersection (Golub 1973, section 4)."""

from typing import Any

import numpy as np
from scipy.linalg.lapack import dgejsv

from parric.arrays import Array
from parric.modified import checks
from parric.modified.bases import range_basis


def principal_angles(X: Any, Y: Any, *, rtol: float | None = None) -> Array:
    """The angles between the ranges of X and Y in radians, ascending: as many as the smaller rank.

    The columns need not be orthonormal or independent; ranks are decided as in `constrained_eigh`. Angles near 0 and
    near pi / 2 are both accurate to rounding.
    """
    return principal_vectors(X, Y, rtol=rtol)[0]


def principal_vectors(X: Any, Y: Any, *, rtol: float | None = None) -> tuple[Array, Array, Array]:
    """(angles, U, V): the angles, and orthonormal U in range(X), V in range(Y) with U'V = diag(cos angles)."""
    X = checks.matrix("X", X)
    X, Y = range_basis(X, rtol), range_basis(checks.matrix("Y", Y, len(X)), rtol)
    left, cosines, right = _jacobi_svd(X.T @ Y)
    U, V = X @ left, Y @ right
    angles = np.arccos(np.minimum(cosines, 1))

    # A cosine cannot tell angles below 1e-8 apart, so the small angles and their vectors come from the sines.
    small = angles < np.pi / 4
    _, sines, turn = np.linalg.svd(V[:, small] - X @ (X.T @ V[:, small]), full_matrices=False)
    angles[small] = np.arcsin(sines[::-1])
    U[:, small] = (U[:, small] * cosines[small]) @ turn[::-1].T / np.cos(angles[small])
    V[:, small] = V[:, small] @ turn[::-1].T
    order = np.argsort(angles, kind="stable")
    return angles[order], U[:, order], V[:, order]


def _jacobi_svd(M: Array) -> tuple[Array, Array, Array]:
    """(U, s, V). The usual SVD drops couplings of up to 100 rounding errors, which would show in the angles."""
    if M.shape[0] < M.shape[1]:
        return _jacobi_svd(M.T)[::-1]
    if M.any():
        s, U, V, work, _, failed = dgejsv(M, joba=0)
        if not failed:
            return U, s * (work[0] / work[1]), V
    U, s, Vt = np.linalg.svd(M, full_matrices=False)
    return U, s, Vt.T


def intersection(X: Any, Y: Any, *, angle: float = 1e-10, rtol: float | None = None) -> Array:
    """An orthonormal basis of the directions in which the ranges of X and Y lie within `angle` radians.

    The default gives the intersection, a larger angle the near-intersection. The closest direction comes first, and
    each lies halfway between the two ranges.
    """
    angle = checks.number("angle", angle, 0)
    angles, U, V = principal_vectors(X, Y, rtol=rtol)
    halfway = (U + V)[:, angles <= angle]
    return halfway / np.linalg.norm(halfway, axis=0)
