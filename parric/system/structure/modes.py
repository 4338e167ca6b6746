"""A projected structure in its own modes. Nothing here communicates."""

from dataclasses import dataclass

import numpy as np

from parric.arrays import Array


@dataclass(frozen=True, eq=False)
class Modes:
    """q' = v + a and v' + D v + K q = f, with the eigenvectors `shapes` of the symmetric part of K as the basis."""

    shapes: Array
    frequencies: Array
    K: Array
    D: Array
    a: Array
    f: Array

    @classmethod
    def of(cls, K: Array, D: Array, a: Array, f: Array, top: float) -> "Modes":
        shapes = np.linalg.eigh(K + K.T)[1]
        # LAPACK knows the slow modes only to the rounding of the fastest. A perturbation step mends that.
        rough = shapes.T @ (K + K.T) @ shapes
        gaps = rough.diagonal() - rough.diagonal()[:, None]
        turn = np.divide(rough + rough.T, 2 * gaps, out=np.zeros_like(K), where=abs(rough + rough.T) < 1e-5 * abs(gaps))
        shapes = shapes + shapes @ (turn + turn @ turn / 2)
        K, D = shapes.T @ K @ shapes, shapes.T @ D @ shapes
        return cls(shapes, np.maximum(np.sqrt(abs(K.diagonal())), 1e-7 * top), K, D, shapes.T @ a, shapes.T @ f)

    @property
    def A(self) -> Array:
        """For the state of `frequencies` times q above v, in which it is nearly normal."""
        return np.block([[0 * self.K, np.diag(self.frequencies)], [-self.K / self.frequencies, -self.D]])

    @property
    def B(self) -> Array:
        return np.vstack([self.frequencies[:, None] * self.a, self.f])

    @property
    def displacements(self) -> Array:
        """From the upper half of that state to the coordinates in the basis."""
        return self.shapes / self.frequencies

    @property
    def damping(self) -> Array:
        """Each mode's own; a little even where it has none."""
        return np.maximum(abs(self.D.diagonal()), 1e-5 * self.frequencies)

    def largest_responses(self) -> Array:
        """About the largest size of each mode's states at any frequency. The damping may couple it to any other."""
        forces = np.linalg.norm(self.f, axis=1) + (self.frequencies + self.damping) * np.linalg.norm(self.a, axis=1)
        return (forces + 1e-3 * forces.max()) / np.minimum(self.damping, self.frequencies)

    def highest_peak(self, inputs: int) -> float:
        """About the norm of the response from the first loads to the others, taken as outputs."""
        s = 1j * np.append(self.frequencies, 0.0)[:, None]
        forces = self.f + (s + self.damping)[..., None] * self.a
        q = forces[..., :inputs] / (self.frequencies**2 + s * self.damping + s**2)[..., None]
        response = forces[..., inputs:].swapaxes(1, 2) @ q - self.a[:, inputs:].T @ self.a[:, :inputs] * s[..., None]
        return float(np.linalg.norm(response, axis=(1, 2)).max())
