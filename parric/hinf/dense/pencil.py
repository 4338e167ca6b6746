"""Dense delay eigenvalue problems, and the matrices that discretize their operators."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from parric.arrays import Array
from parric.hinf.mesh import Mesh
from parric.system.dense import DenseSystem, wide_eigenvalues


@dataclass(frozen=True, eq=False)
class DelayPencil:
    """H(s) = sI - M0 - sum_k M_k exp(-s t_k), with `terms` the pairs (t_k, M_k). A negative t_k is an advance."""

    M0: Array
    terms: tuple[tuple[float, Array], ...] = ()

    def at(self, s: complex, derivative: int = 0) -> Array:
        """H(s), or its first or second derivative."""
        identity = np.eye(len(self.M0))
        leading = (s * identity - self.M0, identity, 0 * identity)[derivative]
        return leading - sum((-t) ** derivative * np.exp(-s * t) * M for t, M in self.terms)

    def centred(self, centre: complex) -> "DelayPencil":
        """The pencil H(centre + s), whose discretization is accurate around the centre."""
        terms = tuple((t, np.exp(-centre * t) * M) for t, M in self.terms)
        return DelayPencil(self.M0 - centre * np.eye(len(self.M0)), terms)

    def signals(self) -> int:
        """How many combinations of the states need a history or a future."""
        return sum(len(S) for _, _, _, S in self._sides())

    def discretized(self, mesh: Mesh) -> Array:
        """The operator (3.2), without the mesh values that do not act on the middle row.

        Those only add the poles of p_N as eigenvalues; the others are the zeros of det H_N (Proposition 3.4).
        """
        sides, n = self._sides(), len(self.M0)
        order = n + mesh.size * sum(len(S) for _, _, _, S in sides)
        operator = np.zeros((order, order), np.result_type(self.M0, *(M for _, M in self.terms)))
        operator[:n, :n] = self.M0
        start = n
        for sign, delays, factors, S in sides:
            history = slice(start, start + mesh.size * len(S))
            operator[history, :n] = sign * np.kron(mesh.inflow[:, None], S)
            operator[history, history] = sign * np.kron(mesh.dynamics, np.eye(len(S)))
            for delay, U in zip(delays, factors, strict=True):
                weights = mesh.interpolation(delay)
                operator[:n, :n] += weights[0] * U @ S
                operator[:n, history] += np.kron(weights[1:], U)
            start = history.stop
        return operator

    def eigenvalues(self, mesh: Mesh) -> Array:
        return wide_eigenvalues(self.discretized(mesh))

    def _sides(self) -> list[tuple[int, list[float], list[Array], Array]]:
        """For the past and for the future: the sign, the |t_k|, and factors M_k = U_k S."""
        sides = []
        for sign in (1, -1):
            terms = [(abs(t), M) for t, M in self.terms if sign * t > 0]
            if terms:
                U, S = low_rank(np.vstack([M for _, M in terms]))
                sides.append((sign, [t for t, _ in terms], np.split(U, len(terms)), S))
        return [side for side in sides if len(side[3])]


def characteristic(system: DenseSystem) -> DelayPencil:
    return DelayPencil(system.A, tuple(zip(system.tau, system.delayed, strict=True)))


def hamiltonian(system: DenseSystem, level: float) -> DelayPencil:
    """H of Lemma 2.1 for G / level: singular at s = jw exactly if the level is a singular value of G(jw)."""
    B, C, D = system.B / np.sqrt(level), system.C / np.sqrt(level), system.D / level
    zero = np.zeros_like(system.A)
    inverse = np.linalg.inv(D.T @ D - np.eye(D.shape[1]))
    coupling = B @ inverse @ D.T @ C
    M0 = np.block([[system.A, -B @ inverse @ B.T], [C.T @ D @ inverse @ D.T @ C - C.T @ C, -system.A.T]])
    pairs = [*zip(system.tau, system.delayed, strict=True), (-system.tau_D, -coupling)]
    terms = [(t, scipy.linalg.block_diag(M, zero)) for t, M in pairs]
    terms += [(-t, scipy.linalg.block_diag(zero, -M.T)) for t, M in pairs]
    return DelayPencil(M0 + sum(M for t, M in terms if t == 0), tuple(term for term in terms if term[0] != 0))


def nearest_to_axis(eigenvalues: Array, count: int, rounding: float) -> Array:
    """Those that could be imaginary by a very generous test, and the next nearest up to `count` in all."""
    distances = np.abs(eigenvalues.real) / (1e-4 * np.abs(eigenvalues) + 1e4 * rounding + 1e-300)
    return eigenvalues[np.argsort(distances)[: max(count, int(np.sum(distances <= 1)))]]


def low_rank(M: Array) -> tuple[Array, Array]:
    """Factors M = L R of full rank. Rows and columns are scaled first, so that small ones count."""
    rows = np.abs(M).max(axis=1, keepdims=True)
    rows[rows == 0] = 1
    columns = np.abs(M / rows).max(axis=0)
    columns[columns == 0] = 1
    U, sigma, Vh = scipy.linalg.svd(M / rows / columns, full_matrices=False, lapack_driver="gesvd")
    rank = int(np.sum(sigma > 2e-15 * sigma[0]))
    # Exact zeros must stay exact: the scaling would otherwise leave rounding errors of size eps in them.
    L = rows * U[:, :rank] * sigma[:rank] * M.any(axis=1)[:, None]
    R = Vh[:rank] * columns * M.any(axis=0)
    balance = np.sqrt(np.linalg.norm(R, axis=1) / np.linalg.norm(L, axis=0))
    return L * balance, R / balance[:, None]
