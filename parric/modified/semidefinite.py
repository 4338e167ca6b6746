"""Symmetric pencils with a singular second matrix (Golub 1973, section 4)."""

from functools import partial
from typing import Any

import numpy as np
import scipy.linalg

from parric.arrays import Array
from parric.errors import InputError
from parric.modified import checks
from parric.modified.bases import Complement
from parric.modified.checks import EPS


def pencil_eigh(A: Any, B: Any, *, rtol: float | None = None) -> tuple[Array, Array]:
    """The finite eigenvalues of Ax = lambda Bx, ascending, and vectors X with X'BX = I.

    A is symmetric and B positive semidefinite. Their common null space, where every lambda is an eigenvalue, is
    removed, and X is orthogonal to it. What is below `rtol` times the size of its matrix counts as zero.
    """
    A = checks.symmetric("A", A)
    B = checks.symmetric("B", B, len(A))
    tolerance = checks.rank_tolerance(rtol, len(A))
    size_A, size_B = abs(A).max() or 1.0, abs(B).max() or 1.0
    A, B = A / size_A, B / size_B
    # Each null space alone may be ill determined where the common one is not, so it comes from both at once.
    _, s, Vt = np.linalg.svd(np.vstack([A, B]), full_matrices=False)
    regular = Complement(Vt[s <= tolerance * s[0]].T)
    values, X = _finite_eigenpairs(regular.restrict_form(A), regular.restrict_form(B), tolerance)
    return values * (size_A / size_B), regular.extend(X) / np.sqrt(size_B)


def _finite_eigenpairs(A: Array, B: Array, tolerance: float) -> tuple[Array, Array]:
    """For a pencil without a common null space: eliminate the null space of B, where the eigenvalues are infinite."""
    masses, Q = np.linalg.eigh(B)
    norm_A, norm_B = np.linalg.norm(A), abs(masses).max(initial=0)
    if masses.min(initial=0) < -max(tolerance, checks.rank_tolerance(None, len(B))) * norm_B:
        raise InputError("B must be positive semidefinite")
    massive = masses > tolerance * norm_B
    F, null = Q[:, massive] / np.sqrt(masses[massive]), Q[:, ~massive]
    stiffnesses, turn = np.linalg.eigh(null.T @ A @ null)
    null = null @ turn
    coupling = F.T @ A @ null
    # Rounding tilts the null space of B towards its small eigenvalues, and so adds to the error of a stiffness.
    tilt = 16 * EPS * norm_B * np.linalg.norm(F @ coupling, axis=0)
    stiff = abs(stiffnesses) > tolerance * norm_A + tilt

    # Where A does not vanish on that null space, those unknowns follow from the others.
    F = F - null[:, stiff] @ (coupling[:, stiff] / stiffnesses[stiff]).T
    reduced = F.T @ A @ F
    # Where it does, they are the multipliers of constraints on the others.
    constraints = coupling[:, ~stiff]
    if constraints.shape[1] >= len(reduced):
        return np.zeros(0), np.zeros((len(A), 0))
    feasible = Complement(constraints)
    # The QR algorithm keeps the small eigenvalues of a matrix that an ill-conditioned B has graded.
    eigh = partial(scipy.linalg.eigh, driver="ev") if masses[massive][0] < 1e-3 * norm_B else np.linalg.eigh
    values, Z = eigh(feasible.restrict_form(reduced))
    Z = feasible.extend(Z)
    return values, F @ Z - null[:, ~stiff] @ (np.linalg.pinv(constraints) @ reduced @ Z)
