"""A mid-sized system in its eigenvectors, where a frequency or a column of a Gramian costs n operations."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from parric.arrays import Array
from parric.linalg.blocks.lowrank import EPS

# The part of its damping by which rounding may move a pole.
_MOST_MOVED = 1e-9


@dataclass(frozen=True, eq=False)
class Diagonalized:
    """A = right diag(poles) left."""

    poles: Array
    right: Array
    left: Array

    @classmethod
    def of(cls, A: Array) -> "Diagonalized | None":
        """None unless that is accurate: not for a stiff A, nor for one that is far from normal."""
        poles, right = scipy.linalg.eig(A, check_finite=False)
        # Inverting the real form is four times cheaper.
        real, upper = np.where(poles.imag < 0, -right.imag, right.real), np.flatnonzero(poles.imag > 0)
        try:
            left = np.linalg.inv(real) + 0j
        except np.linalg.LinAlgError:
            return None
        left[upper] = (left[upper] - 1j * left[upper + 1]) / 2
        left[upper + 1] = left[upper].conj()
        moves = EPS * abs(poles).max() * np.linalg.norm(left, axis=1)
        return cls(poles, right, left) if (moves <= _MOST_MOVED * abs(poles.real)).all() else None

    @property
    def T(self) -> "Diagonalized":
        return Diagonalized(self.poles, self.left.T, self.right.T)

    def response(self, B: Array, C: Array, s: Array) -> Array:
        inputs, outputs = self.left @ B, C @ self.right
        gaps = 1 / (s[:, None] - self.poles)
        return np.stack([(gaps * column) @ outputs.T for column in inputs.T], axis=2)

    def gramian_factor(self, B: Array) -> Array:
        """For a stable A. Hammarling's method, largest entry first, which stops where the rest is rounding."""
        rest, rates, columns = self.left @ B, -2 * self.poles.real, []
        weights, least = np.linalg.norm(self.right, axis=0) ** 2 / rates, None
        for _ in self.poles:
            sizes = weights * (rest.real**2 + rest.imag**2).sum(axis=1)
            j, least = sizes.argmax(), least or 1e-24 * sizes.max()
            if sizes[j] <= least:
                break
            direction = np.sqrt(rates[j]) * rest[j] / np.linalg.norm(rest[j])
            columns.append(rest @ direction.conj() / -(self.poles + self.poles[j].conjugate()))
            rest = rest - np.outer(columns[-1], direction)
        Z = self.right @ np.array(columns).reshape(-1, len(rest)).T
        real = np.hstack([Z.real, Z.imag])
        return real if real.shape[1] <= len(Z) else scipy.linalg.qr(real.T, mode="r")[0][: len(Z)].T
