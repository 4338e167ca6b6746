"""The sign function of a pencil Z - lambda Y, with and without inverses (Byers and Benner, 2003).

Both iterations end at a pencil whose Z + Y has the stable right deflating subspace as its null space.
"""

from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np
import scipy.linalg

from parric.arrays import Array
from parric.riccati.dense.kernels import EPS, LU, norm, ratio

# The next Z and Y, and the defect of the old ones: how far their sign iterate is from being its own inverse.
SignStep: TypeAlias = Callable[[Array, Array], tuple[Array, Array, float]]

MAX_SIGN_STEPS = 70
# Below this defect the convergence is quadratic, and scaling only disturbs it.
_NEARLY_CONVERGED = 1e-2


def inverse_free_step(Z: Array, Y: Array) -> tuple[Array, Array, float]:
    """The summary at the end of the paper's section 2, for a pencil that is scaled already."""
    n = len(Z)
    geqrt, gemqrt = scipy.linalg.get_lapack_funcs(("geqrt", "gemqrt"), (Z, Y))

    def unitary_rows(M: Array, first: int) -> list[Array]:
        """n rows of Q' in M = QR, as a left and a right half."""
        reflectors, blocks, _ = geqrt(min(n, 64), M)
        identity = np.eye(2 * n, n, -first, dtype=reflectors.dtype, order="F")
        return np.hsplit(gemqrt(reflectors, blocks, identity, overwrite_c=True)[0].conj().T, 2)

    # The paper leaves the left factor free. Orthonormal rows gain a digit, and no row can hide from the defect.
    Z, Y = unitary_rows(np.hstack([Z, Y]).conj().T, 0)
    Y_tilde, Z_tilde = unitary_rows(np.vstack([-Z, Y]), n)
    ZZ, YY = Z_tilde @ Z, Y_tilde @ Y
    total = ZZ + YY
    return total / np.sqrt(2), np.sqrt(2) * (Z_tilde @ Y), ratio(norm(ZZ - YY), norm(total))


def newton_step(Z: Array, Y: Array) -> tuple[Array, Array, float]:
    """Equation (5), for a pencil that is scaled already."""
    inverse = Y @ LU(Z).solve(Y)
    total = Z + inverse
    return total / 2, Y, ratio(norm(Z - inverse), norm(total))


def iterates(Z: Array, Y: Array, step: SignStep = inverse_free_step) -> Iterator[tuple[Array, Array, float]]:
    """The pencils with the defect before each step, until they have converged or rounding lets them get no closer."""
    previous = np.inf
    while True:
        Z, Y, defect = step(Z / _determinant_scale(Z, Y) if previous > _NEARLY_CONVERGED else Z, Y)
        yield Z, Y, defect
        # A step squares the defect, so a small one that does not even halve is rounding.
        stalled = previous < _NEARLY_CONVERGED**2 and defect > previous / 2
        if not np.isfinite(defect) or defect < 1e3 * EPS or stalled or (defect < 1e-9 and defect < previous**1.5):
            return
        previous = defect


def _determinant_scale(Z: Array, Y: Array) -> float:
    """Equation (10): the geometric mean of the moduli of the eigenvalues."""
    scale = np.exp((np.linalg.slogdet(Z)[1] - np.linalg.slogdet(Y)[1]) / len(Z))
    return float(scale) if 0 < scale < np.inf else 1.0
