"""The small equation on a space, solved exactly in time. Nothing here is collective.

Over any span of time its flow is a map Y -> Q + F'Y inv(I + GY) F, and two such maps give a third. Doubling a short
one reaches the time t in log t steps, without the overflow of the Hamiltonian's exponential.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy.linalg

from parric.arrays import Array
from parric.riccati.dense.factored import semidefinite_factor
from parric.riccati.dense.kernels import EPS, LU, add_identity, norm, symmetric, symmetric_product
from parric.riccati.residual import weight_inverse

# The shortest span times the equation's speed, and the terms that Taylor's series takes over it.
_SHORT, _TERMS = 0.125, 11
# A map that magnifies more loses digits, so it is repeated instead of doubled, up to so many times.
_MOST_GROWTH, _MOST_REPEATS = 1e2, 2048
# A recursion takes each step if they are so few, or if GQ is so large that the maps would lose digits.
_FEW_STEPS, _HIGH_GAIN = 100, 1e5
# A span that recurs so often gets a map of its own.
_OFTEN = 8
_SMALL = 100


class Escape(ArithmeticError):
    """The solution does not stay finite."""


@dataclass(frozen=True, eq=False)
class Span:
    """The map with F = I + D. Over a short span, F itself would round the slow modes away."""

    D: Array
    G: Array
    Q: Array
    # Whether G, Q and the Y that it meets are semidefinite, so that nothing can escape in finite time.
    definite: bool

    def __call__(self, Y: Array) -> Array:
        F, L = self._F, self._thin_G
        if L is None:
            ahead = symmetric(F.T @ (Y @ self._factored(self.G @ Y).solve(F)))
        else:
            YL = Y @ L
            taken = YL @ LU(add_identity(_finite(L.T @ YL))).inverse() @ YL.T if L.size else 0.0
            ahead = symmetric_product(F, (Y - taken) @ F)
        return _finite(self.Q + ahead)

    @cached_property
    def _F(self) -> Array:
        return add_identity(self.D.copy())

    @cached_property
    def _thin_G(self) -> Array | None:
        """A factor of G, where that saves work."""
        if not self.G.any():
            return self.G[:, :0]
        factor = semidefinite_factor(self.G) if self.definite and len(self.G) > _SMALL else None
        return factor.L if factor is not None and factor.width < 0.7 * len(self.G) else None

    def after(self, first: "Span") -> "Span":
        GQ, F, earlier = self.G @ first.Q, self._F, first._F
        closed, G = np.hsplit(self._factored(GQ).solve(np.hstack([self.D - GQ, self.G])), 2)
        D = first.D + closed + first.D @ closed
        G, Q = first.G + earlier @ G @ earlier.T, self.Q + F.T @ (first.Q + first.Q @ closed)
        return Span(_finite(D), _finite(symmetric(G)), _finite(symmetric(Q)), self.definite)

    def _factored(self, GY: Array) -> LU:
        M = add_identity(_finite(GY).copy())
        # The map would jump over a pole of the solution, at which an eigenvalue of I + GY passes zero.
        if not self.definite and ((values := np.linalg.eigvals(M)).real[values.imag == 0] <= 0).any():
            raise Escape
        return LU(M)


@dataclass(frozen=True, eq=False)
class Instant:
    """Y at some time. The gain is `coefficients` [Y B, S]', with the Y `before` the last step in discrete time."""

    Y: Array
    before: Array
    weight: Array
    coefficients: Array


@dataclass(frozen=True, eq=False)
class Flow:
    """Y' = TY + YT' + WQW' - (YB + S) inv(R) (YB + S)' from Y = W Qf W', or if `sampled` the recursion.

    `fineness` moves the grid of times, for a second opinion.
    """

    T: Array
    B: Array
    R: Array
    S: Array
    W: Array
    Q: Array
    Qf: Array
    sampled: bool
    fineness: float = 1.0

    @cached_property
    def constant(self) -> Array:
        return symmetric(self.W @ self.Q @ self.W.T)

    @cached_property
    def final(self) -> Array:
        return symmetric(self.W @ self.Qf @ self.W.T)

    def instants(self, times: Sequence[float]) -> Iterator[Instant]:
        """At ascending times. They end early if the solution escapes."""
        try:
            yield from (self._recursion if self.sampled else self._solution)(times)
        except Escape:
            return

    def slope(self, Y: Array, block: Array) -> Array:
        """Y' times a thin block."""
        gain = Y @ self.B + self.S
        linear = self.T @ (Y @ block) + Y @ (self.T.T @ block)
        return linear + self.W @ (self.Q @ (self.W.T @ block)) - gain @ (self._R_inverse @ (gain.T @ block))

    def closed_loop(self, instant: Instant) -> Array:
        gain = instant.before @ self.B
        return self.T - ((self.T @ gain if self.sampled else gain) + self.S) @ instant.coefficients @ self.B.T

    @cached_property
    def definite(self) -> bool:
        joint = np.block([[self.constant, self.S], [self.S.T, self.R]])
        return _semidefinite(joint) and _semidefinite(self.final)

    @cached_property
    def _R_inverse(self) -> Array:
        return weight_inverse(self.R)

    @cached_property
    def _plain(self) -> tuple[Array, Array, Array]:
        """A, G and Q of the same equation without a cross term."""
        B, S, inverse = self.B, self.S, self._R_inverse
        return self.T.T - B @ inverse @ S.T, symmetric(B @ inverse @ B.T), symmetric(self.constant - S @ inverse @ S.T)

    def _solution(self, times: Sequence[float]) -> Iterator[Instant]:
        A, G, Q = self._plain
        speed = np.linalg.norm(A, 1) + np.sqrt(norm(G)) * np.sqrt(norm(Q)) + norm(G @ self.final)
        # Even times then lie on the grid, a power of two apart.
        gaps = np.diff([0, *times])
        usual = self.fineness * (np.sort(gaps[gaps > 0])[np.count_nonzero(gaps) // 2] if gaps.any() else 1.0)
        unit = usual / 2 ** np.ceil(np.log2(max(usual * speed / _SHORT, 1.0)))
        counts = [int(time / unit * (1 + 4 * len(times) * EPS)) for time in times]
        for time, count, Y in zip(times, counts, self._on_grid(self._short_span(unit), counts), strict=True):
            rest = time - count * unit
            Y = self._nudged(Y, rest) if rest > 4 * len(times) * EPS * time else Y
            yield Instant(Y, Y, self.R, self._R_inverse)

    def _short_span(self, length: float) -> Span:
        A, G, Q = self._plain
        ratio = np.sqrt(norm(Q)) / np.sqrt(norm(G)) if G.any() and Q.any() else 1.0
        H = length * np.block([[-A, G * ratio], [Q / ratio, A.T]])
        # The exponential less the identity, by Horner's rule.
        total = H / _TERMS
        for power in range(_TERMS - 1, 0, -1):
            total = H @ add_identity(total) / power
        (change, upper), (lower, _) = (np.hsplit(half, 2) for half in np.vsplit(total, 2))
        F = LU(add_identity(change.copy())).inverse()
        return Span(-F @ change, symmetric(F @ upper) / ratio, symmetric(lower @ F) * ratio, self.definite)

    def _nudged(self, Y: Array, length: float) -> Array:
        """Less than a short span ahead. Once the fast modes have settled, a few terms of Taylor's series do."""
        total, term, gains = Y.copy(), Y, [Y @ self.B + self.S]
        for power in range(1, 2 * _TERMS):
            quadratic = np.hstack(gains) @ np.vstack([self._R_inverse @ gain.T for gain in gains[::-1]])
            term = symmetric(2 * self.T @ term - quadratic + (self.constant if power == 1 else 0)) * (length / power)
            total += term
            gains.append(term @ self.B)
            if norm(term) <= 16 * EPS * norm(total):
                return total
        return self._short_span(length)(Y)

    def _on_grid(self, unit: Span, counts: list[int]) -> Iterator[Array]:
        """Y after each of so many unit spans."""
        gaps = [later - earlier for earlier, later in pairwise([0, *counts])]
        ladder = [unit]
        while max(gaps) >> len(ladder):
            growth = np.linalg.norm(ladder[-1].D, 1) / np.sqrt(len(unit.D))
            if growth > _MOST_GROWTH and counts[-1] >> len(ladder) < _MOST_REPEATS:
                break
            try:
                ladder.append(ladder[-1].after(ladder[-1]))
            except Escape:
                break
        Y, uses, joined = self.final, Counter(gaps), {}
        for gap in gaps:
            repeats = gap >> (len(ladder) - 1)
            spans = [span for level, span in enumerate(ladder[:-1]) if gap >> level & 1]
            if uses[gap] >= _OFTEN and repeats <= 1 and self.definite and spans and gap not in joined:
                joined[gap] = spans[0]
                for span in spans[1:] + ladder[-1:] * repeats:
                    joined[gap] = span.after(joined[gap])
            for span in [joined[gap]] if gap in joined else spans:
                Y = span(Y)
            for _ in range(0 if gap in joined else repeats):
                Y = ladder[-1](Y)
            yield Y

    def _recursion(self, times: Sequence[float]) -> Iterator[Instant]:
        counts = [max(int(time) - 1, 0) for time in times]
        for time, Y in zip(times, self._before_last_steps(counts), strict=True):
            yield self._stepped(Y) if time else Instant(Y, Y, self.R, 0 * self.R)

    def _before_last_steps(self, counts: list[int]) -> Iterator[Array]:
        A, G, Q = self._plain
        regular = self.definite and np.allclose(self._R_inverse @ self.R, np.eye(len(self.R)))
        if counts[-1] > _FEW_STEPS and regular and norm(G @ (Q + self.final)) < _HIGH_GAIN:
            yield from self._on_grid(Span(A - np.eye(len(A)), G, Q, True), counts)
            return
        Y = self.final
        for earlier, later in pairwise([0, *counts]):
            for _ in range(later - earlier):
                Y, previous = self._stepped(Y).Y, Y
                if norm(Y - previous) <= EPS * norm(Y):
                    break
            yield Y

    def _stepped(self, Y: Array) -> Instant:
        weight = self.R + symmetric(self.B.T @ Y @ self.B)
        if not self.definite and self.R.size and _semidefinite(-self.R) and self.R.any() and not _semidefinite(-weight):
            raise Escape
        inverse = weight_inverse(_finite(weight))
        Kt = (self.T @ (Y @ self.B) + self.S) @ inverse
        loop: Array = self.T - Kt @ self.B.T
        ahead = loop @ Y @ loop.T + self.constant + (Kt @ self.R - 2 * self.S) @ Kt.T
        return Instant(_finite(symmetric(ahead)), Y, weight, inverse)


def _finite(M: Array) -> Array:
    entries = M.ravel("K")
    if not entries @ entries < 1e300:
        raise Escape
    return M


def _semidefinite(M: Array) -> bool:
    sizes = np.sqrt(abs(M.diagonal()))
    sizes = np.maximum(sizes, 1e-100)
    return bool(scipy.linalg.eigvalsh(np.clip(M / np.outer(sizes, sizes), -2, 2))[0] > -1e-10)
