"""What is known of the roots of a system: its eigenvalues, or with delays its characteristic roots."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from parric.arrays import Array, Block

MOST_ROOTS = 10


@dataclass(frozen=True)
class Root:
    """A root with no negative imaginary part, how far rounding errors may have moved it, and its null vector."""

    value: complex
    error: float
    vector: Block | None = field(default=None, compare=False)

    @property
    def unstable(self) -> bool:
        return self.value.real > self.error

    @property
    def offends(self) -> bool:
        """Whether it is not safely left of the imaginary axis."""
        return self.value.real >= -self.error


def make_root(value: complex, error: float, vector: Block | None = None) -> Root:
    """A part that is below the error is zero."""
    real = value.real if abs(value.real) > error else 0.0
    noise = max(error if not real else min(error, 1e-6 * abs(real)), 1e-13 * abs(value))
    imaginary = abs(value.imag) if abs(value.imag) > noise else 0.0
    vector = vector.conj() if vector is not None and value.imag < 0 else vector
    return Root(complex(real, imaginary), float(error), vector)


def rightmost(roots: Iterable[Root | None]) -> list[Root]:
    """The rightmost few, each once and from right to left."""
    kept: list[Root] = []
    for root in sorted((root for root in roots if root is not None), key=lambda root: -root.value.real):
        if all(abs(root.value - other.value) > 1e-9 * abs(root.value) + root.error for other in kept):
            kept.append(root)
        # Those on the axis or right of it are all kept, since each may decide the outcome.
        if len(kept) >= MOST_ROOTS and not root.offends:
            break
    return kept


def offending(roots: Iterable[Root]) -> list[Root]:
    return [root for root in roots if root.offends]


@dataclass(frozen=True)
class Stability:
    """The rightmost roots found, and the verdict that holds unless one of them offends.

    That is `proved` by a bound, `checked` by a search of the whole right half plane, or `unchecked` for a reason.
    """

    roots: list[Root]
    search: str
    reason: str = ""

    @property
    def verdict(self) -> str:
        if any(root.unstable for root in self.roots):
            return "unstable"
        return "marginal" if offending(self.roots) else self.search

    @property
    def values(self) -> Array:
        return np.array([root.value for root in self.roots[:MOST_ROOTS]], complex)
