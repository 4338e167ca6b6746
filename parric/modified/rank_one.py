"""The eigensystem of a diagonal matrix plus a term of rank one (Golub 1973, section 5)."""

import math
from itertools import pairwise
from typing import Any, Literal, overload

import numpy as np
import scipy.linalg

from parric.arrays import Array
from parric.errors import InputError
from parric.modified import checks
from parric.modified.checks import EPS
from parric.modified.secular import interlacing_weights, secular_roots

# Two row numbers, a cosine and a sine.
Rotation = tuple[int, int, float, float]
Subset = tuple[int, int] | None
# A block of this many entries stays in the cache.
_BLOCK_ENTRIES = 1 << 15


@overload
def rank_one_eigh(
    d: Any, u: Any, sigma: float = ..., *, subset_by_index: Subset = ..., eigvals_only: Literal[False] = ...
) -> tuple[Array, Array]: ...
@overload
def rank_one_eigh(
    d: Any, u: Any, sigma: float = ..., *, subset_by_index: Subset = ..., eigvals_only: Literal[True]
) -> Array: ...
def rank_one_eigh(
    d: Any, u: Any, sigma: float = 1.0, *, subset_by_index: Subset = None, eigvals_only: bool = False
) -> tuple[Array, Array] | Array:
    """The eigenvalues of diag(d) + sigma u u', ascending, and orthonormal eigenvectors as columns, in O(n^2).

    d is in any order and sigma of either sign. As in SciPy's `eigh`, `subset_by_index=(first, last)` selects the
    eigenvalues first to last, both included and counted from 0, and `eigvals_only` leaves out the vectors.
    """
    d = checks.vector("d", d)
    u, sigma, n = checks.vector("u", u, len(d)), checks.number("sigma", sigma), len(d)
    first, last = _index_range(subset_by_index, n)
    length = float(scipy.linalg.norm(u))
    rho = abs(sigma) * length * length
    size = max(float(abs(d).max()), rho)
    if not math.isfinite(size + rho):
        raise InputError("diag(d) + sigma u u' overflows")

    # Bring it to a positive rho, ascending d and a size near 1; a power of two scales without rounding.
    sign, exponent = (-1 if sigma < 0 else 1), math.frexp(size)[1]
    wanted = np.arange(first, last + 1) if sign > 0 else n - 1 - np.arange(first, last + 1)
    order = np.argsort(sign * d, kind="stable")
    d, z, rho = np.ldexp(sign * d[order], -exponent), u[order] / (length or 1), math.ldexp(rho, -exponent)
    d, z, rotations = _deflate(d, z, rho)
    coupled, settled = np.flatnonzero(z), np.flatnonzero(z == 0)
    core = _Core(d[coupled], z[coupled], rho)

    values = np.concatenate([core.values_near(wanted, np.sort(d[settled])), d[settled]])
    chosen = np.argsort(values, kind="stable")[wanted]
    values = sign * np.ldexp(values[chosen], exponent)
    if eigvals_only:
        return values

    vectors = np.zeros((n, len(chosen)))
    is_root = chosen < len(coupled)
    core.write_vectors(chosen[is_root], vectors, order[coupled], np.flatnonzero(is_root))
    vectors[order[settled[chosen[~is_root] - len(coupled)]], np.flatnonzero(~is_root)] = 1
    for i, j, cosine, sine in reversed(rotations):
        upper, lower = vectors[order[i]], vectors[order[j]]
        upper[:], lower[:] = cosine * upper + sine * lower, cosine * lower - sine * upper
    return values, vectors


def _index_range(subset: Any, n: int) -> tuple[int, int]:
    if n == 0:
        raise InputError("d is empty")
    if subset is None:
        return 0, n - 1
    pair = np.asarray(subset, dtype=object)
    if pair.shape != (2,) or not all(isinstance(i, int | np.integer) for i in pair) or not 0 <= pair[0] <= pair[1] < n:
        raise InputError(f"subset_by_index must be (first, last) with 0 <= first <= last < {n}, not {subset!r}")
    return pair[0], pair[1]


def _deflate(d: Array, z: Array, rho: float) -> tuple[Array, Array, list[Rotation]]:
    """Set negligible entries of z to zero, and rotate one of every two entries with nearly equal d to zero."""
    tolerance = 2 * EPS
    z = np.where(rho * abs(z) > tolerance, z, 0.0)
    poles, weights, rotations = d.tolist(), z.tolist(), []
    for i, j in pairwise(np.flatnonzero(z).tolist()):
        length, gap = math.hypot(weights[i], weights[j]), poles[j] - poles[i]
        cosine, sine = weights[j] / length, weights[i] / length
        if abs(gap * cosine * sine) <= tolerance:
            weights[i], weights[j] = 0.0, length
            shift = gap * sine * sine
            poles[i], poles[j] = poles[i] + shift, max(poles[j] - shift, poles[i])
            rotations.append((i, j, cosine, sine))
    return np.array(poles), np.array(weights), rotations


class _Core:
    """What deflation leaves: distinct ascending d, and no zero in z. Roots are found as they are needed."""

    def __init__(self, d: Array, z: Array, rho: float) -> None:
        self.d, self.z, self.rho = d, z, rho
        self.poles, self.offsets = d.copy(), np.zeros(len(d))
        # LAPACK's root finder has other conventions for one or two poles.
        self.small = np.linalg.eigh(np.diag(d) + rho * np.outer(z, z)) if len(d) < 3 else None

    def values_near(self, wanted: Array, others: Array) -> Array:
        """The roots whose place among all roots and `others` may be wanted, and the pole below for the rest."""
        if self.small is not None:
            return self.small[0]
        numbers = np.arange(len(self.d))
        earliest = numbers + np.searchsorted(others, self.d, "left")
        latest = numbers + np.searchsorted(others, np.append(self.d[1:], np.inf), "right")
        self._find((latest >= wanted.min()) & (earliest <= wanted.max()))
        return self.poles + self.offsets

    def write_vectors(self, roots: Array, out: Array, rows: Array, columns: Array) -> None:
        """Put the eigenvectors of `roots` in these rows and columns of `out`."""
        if self.small is not None:
            out[np.ix_(rows, columns)] = self.small[1][:, roots]
            return
        if len(roots) ** 2 < len(self.d):
            # A few vectors are often orthogonal as they come, which saves finding all other roots.
            V = self.z[:, None] / (self.d[:, None] - self.poles[roots] - self.offsets[roots])
            V /= np.linalg.norm(V, axis=0)
            if abs(np.triu(V.T @ V, 1)).max(initial=0) <= 32 * EPS:
                out[np.ix_(rows, columns)] = V
                return
        z = self._exact_z()
        # The other columns get a root at infinity, and so zeros: whole rows are much faster to write.
        poles, offsets, squares = np.full(out.shape[1], np.inf), np.zeros(out.shape[1]), np.ones(out.shape[1])
        poles[columns], offsets[columns], squares[columns] = self.poles[roots], self.offsets[roots], 0
        height = max(1, _BLOCK_ENTRIES // out.shape[1])
        for top in range(0, len(z), height):
            part = slice(top, top + height)
            block = self.d[part, None] - poles
            block -= offsets
            out[rows[part]] = np.divide(z[part, None], block, out=block)
            squares += np.einsum("ij,ij->j", block, block)
        out /= np.sqrt(squares)

    def _find(self, needed: Any) -> None:
        missing = np.flatnonzero(needed & (self.offsets == 0))
        self.poles[missing], self.offsets[missing] = secular_roots(self.d, self.z, self.rho, missing)

    def _exact_z(self) -> Array:
        """A multiple of the z for which the computed roots are exact, so that the vectors come out orthogonal."""
        self._find(True)
        last = self.poles[-1] - self.d + self.offsets[-1]
        return np.copysign(np.sqrt(last * interlacing_weights(self.d, self.poles, self.offsets)), self.z)
