"""A delay system in plain arrays, with E = I."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from parric.arrays import Array
from parric.errors import InputError

EPS = float(np.finfo(float).eps)
SINGULAR_E = "E is singular to working precision; the norm of a system with algebraic equations is not supported"
# Without state delays, one Schur form pays from this order on.
_SCHUR_FROM = 24


@dataclass(frozen=True, eq=False)
class DenseSystem:
    """G(s) = C inv(sI - A - sum_i delayed[i] exp(-s tau[i])) B + D exp(-s tau_D), with every tau positive."""

    A: Array
    B: Array
    C: Array
    D: Array
    delayed: tuple[Array, ...] = ()
    tau: tuple[float, ...] = ()
    tau_D: float = 0.0

    @property
    def n(self) -> int:
        return len(self.A)

    @property
    def longest_delay(self) -> float:
        return max((*self.tau, self.tau_D))

    @cached_property
    def feedthrough(self) -> float:
        return float(np.linalg.norm(self.D, 2))

    @cached_property
    def speed(self) -> float:
        """A bound on the modulus of the roots with a real part of zero or more."""
        sizes = [np.sqrt(np.linalg.norm(M, 1) * np.linalg.norm(M, np.inf)) for M in (self.A, *self.delayed)]
        return float(sum(sizes)) or 1.0

    @property
    def affordable(self) -> int:
        """How many evaluations of G take a fraction of a second."""
        n, (p, m) = self.n, self.D.shape
        work = n**3 * bool(self.delayed) + n * (n + p) * (m + 4) + 10 * m * p * min(m, p)
        return max(int(5e8 / work), 16)

    @cached_property
    def undelayed_poles(self) -> Array:
        """The eigenvalues of A alone."""
        return scipy.linalg.eigvals(self.A) if self._schur is None else np.diag(self._schur[0])

    @cached_property
    def _schur(self) -> tuple[Array, Array, Array, Array] | None:
        if self.delayed or self.n < _SCHUR_FROM:
            return None
        T, Z = scipy.linalg.rsf2csf(*scipy.linalg.schur(self.A))
        return np.asfortranarray(T), Z.conj().T @ self.B, self.C @ Z, Z

    def response(self, frequencies: Array) -> Array:
        """G at each of the frequencies, stacked."""
        s = 1j * np.asarray(frequencies, float)
        if self._schur is None:
            pieces = np.array_split(s, 1 + len(s) * self.n**2 // 2**20)
            proper = np.concatenate([self.C @ self._solve(piece, self.B) for piece in pieces])
        else:
            T, B, C, _ = self._schur
            shifted, proper = -T, np.empty((len(s), *self.D.shape), complex)
            for k, point in enumerate(s):
                np.fill_diagonal(shifted, self._gaps(point))
                proper[k] = C @ lapack.ztrtrs(shifted, B)[0]
        return proper + self.D * np.exp(-s * self.tau_D)[:, None, None]

    def singular_values(self, frequencies: Array) -> Array:
        return np.linalg.svd(self.response(frequencies), compute_uv=False)

    def gain(self, frequencies: Array) -> Array:
        return self.singular_values(frequencies)[:, 0]

    def response_and_slope(self, frequency: float) -> tuple[Array, Array]:
        """G and its derivative with respect to the frequency."""
        s = 1j * frequency
        if self._schur is None:
            C, X = self.C, self._solve(np.array([s]), self.B)[0]
            change = self._solve(
                np.array([s]), X + sum(t * np.exp(-s * t) * M @ X for t, M in zip(self.tau, self.delayed, strict=True))
            )[0]
        else:
            T, B, C, _ = self._schur
            shifted = -T
            np.fill_diagonal(shifted, self._gaps(s))
            X = lapack.ztrtrs(shifted, B)[0]
            change = lapack.ztrtrs(shifted, X)[0]
        direct = self.D * np.exp(-s * self.tau_D)
        return C @ X + direct, -1j * (C @ change + self.tau_D * direct)

    def resolvent_sides(self, frequency: float) -> tuple[Array, Array]:
        """C R and R B, with R the inverse in G."""
        s = 1j * frequency
        if self._schur is None:
            R = self._solve(np.array([s]), np.eye(self.n))[0]
            return self.C @ R, R @ self.B
        T, B, C, Z = self._schur
        shifted = -T
        np.fill_diagonal(shifted, self._gaps(s))
        return (Z @ lapack.ztrtrs(shifted, C.conj().T, trans=2)[0]).conj().T, Z @ lapack.ztrtrs(shifted, B)[0]

    def top_frequency(self, level: float) -> float:
        """Above this frequency, the norms of the matrices alone keep G below the level."""
        return float(self.speed + np.linalg.norm(self.B) * np.linalg.norm(self.C) / (level - self.feedthrough))

    def _gaps(self, s: complex) -> Array:
        gaps = s - self.undelayed_poles
        gaps[gaps == 0] = EPS * self.speed
        return gaps

    def _solve(self, s: Array, right: Array) -> Array:
        matrices = s[:, None, None] * np.eye(self.n) - self.A
        for delay, M in zip(self.tau, self.delayed, strict=True):
            matrices -= np.exp(-s * delay)[:, None, None] * M
        stacked = np.broadcast_to(right, (len(s), *right.shape))
        try:
            return np.linalg.solve(matrices, stacked)
        except np.linalg.LinAlgError:
            # Exactly on a root: step off it.
            matrices[np.linalg.slogdet(matrices)[0] == 0] += 4j * EPS * self.speed * np.eye(self.n)
            return np.linalg.solve(matrices, stacked)


def nearest_to_axis(eigenvalues: Array, count: int, rounding: float) -> Array:
    """Those that could be imaginary by a very generous test, and the next nearest up to `count` in all."""
    distances = np.abs(eigenvalues.real) / (1e-4 * np.abs(eigenvalues) + 1e4 * rounding + 1e-300)
    return eigenvalues[np.argsort(distances)[: max(count, int(np.sum(distances <= 1)))]]


def standard_form(
    E: Array | None, matrices: Sequence[Array], tau: Sequence[float], B: Array, C: Array, D: Array, tau_D: float
) -> DenseSystem:
    """The same transfer function with E = I and balanced states. `matrices` holds A and then the delayed ones."""
    if E is not None:
        *matrices, B = _divided(E, [*matrices, B])
    size = sum((np.abs(M) for M in matrices), np.zeros_like(matrices[0]))
    scale = _balance(size)
    size *= scale / scale[:, None]
    # B and C settle the scale of the states that A couples in one direction only.
    inputs, outputs = np.linalg.norm(B, axis=1) / scale, np.linalg.norm(C, axis=0) * scale
    if inputs.any() and outputs.any():
        weight = size.max() or 1.0
        border = weight * inputs[:, None] / inputs.max(), weight * outputs[None] / outputs.max()
        scale *= _balance(np.block([[size, border[0]], [border[1], np.zeros((1, 1))]]))[:-1]
        ratio = np.abs(B / scale[:, None]).max() / np.abs(C * scale).max()
        scale *= 2.0 ** np.round(np.log2(ratio) / 2)
    A, *delayed = (M * (scale / scale[:, None]) for M in matrices)
    return DenseSystem(A, B / scale[:, None], C * scale, D, tuple(delayed), tuple(tau), tau_D)


def _balance(M: Array) -> Array:
    return lapack.dgebal(M, scale=1, permute=0)[3]


def _divided(E: Array, matrices: list[Array]) -> list[Array]:
    rows = np.abs(E).max(axis=1, keepdims=True)
    if not (rows.all() and E.any(axis=0).all()):
        raise InputError(SINGULAR_E)
    columns = np.abs(E / rows).max(axis=0)
    scaled = E / rows / columns
    LU, pivots, zero_pivot = lapack.dgetrf(scaled)
    if zero_pivot or lapack.dgecon(LU, np.linalg.norm(scaled, 1))[0] < 10 * EPS:
        raise InputError(SINGULAR_E)
    return [scipy.linalg.lu_solve((LU, pivots), M / rows) / columns[:, None] for M in matrices]
