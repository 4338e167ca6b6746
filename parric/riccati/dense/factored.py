"""Symmetric matrices held as thin factors."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from parric.arrays import Array
from parric.riccati.dense.kernels import EPS, norm, symmetric
from parric.system.scaling import power_of_two

# A relative pivot below this is rounding.
NOISE = 16 * EPS


@dataclass(frozen=True, eq=False)
class Factored:
    """L diag(signs) L', where each sign is 1 or -1."""

    L: Array
    signs: Array

    @property
    def width(self) -> int:
        return self.L.shape[1]

    def dense(self) -> Array:
        if (self.signs > 0).all():
            return self.L @ self.L.T
        return symmetric((self.L * self.signs) @ self.L.T)

    def apply(self, block: Array) -> Array:
        return self.L @ (self.signs[:, None] * (self.L.T @ block))

    def norm(self) -> float:
        """The Frobenius norm."""
        gram = self.L.T @ self.L
        return float(np.sqrt(abs(self.signs @ gram**2 @ self.signs)))

    def __add__(self, other: "Factored") -> "Factored":
        return Factored(np.hstack([self.L, other.L]), np.concatenate([self.signs, other.signs]))

    def compressed(self) -> "Factored":
        """The same matrix up to rounding, without the columns that depend on others of their sign."""
        total = Factored(self.L[:, :0], self.signs[:0])
        for sign in np.unique(self.signs):
            columns = self.L[:, self.signs == sign]
            scale = np.linalg.norm(columns, axis=1, keepdims=True)
            scale[scale == 0] = 1
            L = scale * pivoted_cholesky(blas.dsyrk(1.0, columns / scale, lower=True), NOISE)
            total += Factored(L, np.full(L.shape[1], sign))
        return total


def pivoted_cholesky(M: Array, threshold: float) -> Array:
    """L for which no diagonal entry of M - LL' exceeds the threshold. Reads the lower triangle."""
    if not M.diagonal().max() > threshold:
        return np.zeros((len(M), 0))
    factor, pivots, rank, _ = lapack.dpstrf(M, tol=threshold, lower=True)
    L = np.empty((len(M), rank))
    L[pivots - 1] = np.tril(factor[:, :rank])
    return L


def semidefinite_factor(M: Array, cutoff: float = NOISE) -> Factored | None:
    """A factor of as many columns as M has rank, or None if M is indefinite beyond rounding."""
    diagonal = M.diagonal()
    sign = 1.0 if diagonal.sum() >= 0 else -1.0
    L = pivoted_cholesky(sign * M.T, cutoff * np.abs(diagonal).max())
    factor = Factored(L, np.full(L.shape[1], sign))
    return factor if norm(M - factor.dense()) <= 64 * np.sqrt(len(M)) * EPS * norm(M) else None


def signed_factor(M: Array) -> Factored:
    """A factor of any symmetric matrix, without its null space. Small rows keep their relative accuracy."""
    if _is_diagonal(M):
        kept = M.diagonal() != 0
        return Factored(np.sqrt(np.abs(M[:, kept])), np.sign(M.diagonal()[kept]))
    scale, values, vectors = _scaled_eigen(M)
    kept = np.flatnonzero(np.abs(values) > 4 * EPS * np.abs(values).max())[::-1]
    return Factored(scale * vectors[:, kept] * np.sqrt(np.abs(values[kept])), np.sign(values[kept]))


def inverse_factor(M: Array) -> Factored:
    """The inverse of a symmetric matrix; not finite if there is none."""
    if _is_diagonal(M):
        return Factored(np.diag(np.abs(M.diagonal()) ** -0.5), np.where(M.diagonal() < 0, -1.0, 1.0))
    for sign in (1.0, -1.0):
        upper, info = lapack.dpotrf(sign * M)
        if info == 0:
            return Factored(lapack.dtrtri(upper)[0], np.full(len(M), sign))
    if not np.isfinite(M).all():
        return Factored(np.full_like(M, np.nan), np.ones(len(M)))
    scale, values, vectors = _scaled_eigen(M)
    return Factored(vectors / scale / np.sqrt(np.abs(values)), np.where(values < 0, -1.0, 1.0))


def _is_diagonal(M: Array) -> bool:
    return np.count_nonzero(M) == np.count_nonzero(M.diagonal())


def _scaled_eigen(M: Array) -> tuple[Array, Array, Array]:
    scale = power_of_two(np.sqrt(np.abs(M).max(axis=1, keepdims=True)))
    values, vectors = np.linalg.eigh(M / scale / scale.T)
    return scale, values, vectors
