"""Symmetric matrices held as thin factors."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from parric.arrays import Array
from parric.riccati.dense.kernels import EPS, norm, symmetric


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
            L = scale * pivoted_cholesky(blas.dsyrk(1.0, columns / scale, lower=True), 16 * EPS)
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


def semidefinite_factor(M: Array) -> Factored | None:
    """A factor of as many columns as M has rank, or None if M is indefinite beyond rounding."""
    diagonal = M.diagonal()
    sign = 1.0 if diagonal.sum() >= 0 else -1.0
    L = pivoted_cholesky(sign * M.T, 16 * EPS * np.abs(diagonal).max())
    factor = Factored(L, np.full(L.shape[1], sign))
    return factor if norm(M - factor.dense()) <= 16 * len(M) * EPS * norm(M) else None


def inverse_factor(M: Array) -> Factored:
    """The inverse of a small symmetric matrix."""
    for sign in (1.0, -1.0):
        upper, info = lapack.dpotrf(sign * M)
        if info == 0:
            return Factored(lapack.dtrtri(upper)[0] if M.size else upper, np.full(len(M), sign))
    values, vectors = np.linalg.eigh(M)
    return Factored(vectors / np.sqrt(np.abs(values)), np.where(values < 0, -1.0, 1.0))
