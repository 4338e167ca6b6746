"""What is known of the characteristic roots."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parric.arrays import Array

MOST_ROOTS = 10


class Root(NamedTuple):
    """A characteristic root with no negative imaginary part, and how far rounding errors may have moved it."""

    value: complex
    error: float


def make_root(value: complex, error: float) -> Root:
    real = abs(value.imag) <= max(error, 1e-13 * abs(value))
    return Root(complex(value.real, 0 if real else abs(value.imag)), float(error))


def rightmost(roots: Iterable[Root | None]) -> list[Root]:
    """The rightmost few, each once and from right to left."""
    kept: list[Root] = []
    for root in sorted((root for root in roots if root is not None), key=lambda root: -root.value.real):
        if all(abs(root.value - other.value) > 1e-9 * abs(root.value) + root.error for other in kept):
            kept.append(root)
        # Those on the axis or right of it are all kept, since each may decide the outcome.
        if len(kept) >= MOST_ROOTS and root.value.real < -root.error:
            break
    return kept


def offending(roots: Iterable[Root]) -> list[Root]:
    """Those that are not safely left of the imaginary axis."""
    return [root for root in roots if root.value.real >= -root.error]


@dataclass(frozen=True)
class Stability:
    """The rightmost roots found, and the verdict that holds unless one of them offends.

    That is `proved` by a bound, `checked` by an eigenvalue search, or `unchecked` for the given reason.
    """

    roots: list[Root]
    search: str
    reason: str = ""

    @property
    def verdict(self) -> str:
        if any(root.value.real > root.error for root in self.roots):
            return "unstable"
        return "marginal" if offending(self.roots) else self.search

    @property
    def values(self) -> Array:
        return np.array([root.value for root in self.roots[:MOST_ROOTS]], complex)
