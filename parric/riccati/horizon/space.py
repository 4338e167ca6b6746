"""A rational Krylov space, and the residual of a solution on it. All calls are collective, unless they say so.

With X = V Y V', the residual is U M U' for U = [A'V, E'V, C', S] and a small M. A few random rows of U, kept for each
set of units, estimate its norm at any number of times.
"""

import numpy as np
import scipy.linalg

from parric.arrays import Array, Block
from parric.linalg.blocks.lowrank import LowRank, zero
from parric.linalg.blocks.operator import identity
from parric.linalg.blocks.tall import Columns, side_by_side, times
from parric.linalg.profile import phase
from parric.linalg.solvers.pencil import Pencil
from parric.riccati.defect import Defect
from parric.riccati.eba.metric import Metric
from parric.riccati.eba.space import Space
from parric.riccati.equation import Equation
from parric.riccati.horizon.flow import Flow, Instant
from parric.riccati.options import Options
from parric.riccati.residual import lanczos_norm
from parric.system.keeping import State

_LEAST_PROBES, _MOST_PROBES = 32, 200
_COLUMNS_AT_ONCE = 8


class _Metric(Metric):
    """A singular E is inverted within the finite part."""

    def solve(self, block: Block) -> Block:
        return super().solve(block) if self.pencil.finite is None else self.pencil.solve_E_roughly(block)


class RationalSpace(Space):
    """It starts from inv(E') [C', S], or is all there is if `whole`. `pencil` is (A', E')."""

    def __init__(self, equation: Equation, pencil: Pencil, options: Options, whole: bool, state: State | None) -> None:
        rows, self.equation, metric = equation.rows, equation, _Metric(pencil, options)
        self.rows = rows
        self.S = rows.zeros(equation.B.shape[1]) if equation.S is None else equation.S
        self.ports = side_by_side([equation.Ct, self.S])
        self.units: list[Block] = [np.ones((rows.count, 1))]
        if not equation.scaling.plain:
            self.units.insert(0, equation.scaling.output_units)
        count = int(np.clip(2 * self.ports.shape[1], _LEAST_PROBES, _MOST_PROBES))
        random = rows.random(count, seed=59)
        probes = side_by_side([units * random / np.sqrt(count) for units in self.units])
        self._probes_of_A_and_E = pencil.T.apply_A(probes), pencil.T.apply_E(probes)
        # For each set of units, the user's first: random rows of A'V, of E'V and of the ports.
        self.seen_A = self.seen_E = self._seen(probes, rows.zeros(0))
        self.seen_ports = self._seen(probes, self.ports)
        metric.definite &= not whole
        start = Defect(pencil, equation.B, np.eye(0), zero(rows), rows.zeros(0), LowRank(self.ports, np.ones(0)), 1.0)
        super().__init__(start, metric, state)
        if state is not None:
            self._see(self.basis.V)
        elif whole:
            # With E'V = I the states stay apart, and each keeps its own accuracy.
            self.basis.columns.append(metric.solve(identity(rows).toarray(order="F")))
            images = pencil.apply_A(self.basis.V)
            self.T = rows.allgather(images)
            self.coordinates = np.hstack([rows.inner(self.basis.V, equation.B), rows.allgather(self.ports)])
            self._see(self.basis.V)
        else:
            # Without any weight, X is zero on every space.
            empty = rows.all(not self.ports.any())
            self.add(np.array(metric.solve(rows.random(1) if empty else self.ports), order="F"), solved=False)

    @property
    def width(self) -> int:
        return len(self.T)

    def add(self, block: Block, solved: bool = True) -> int:
        """Returns the number of new columns."""
        old = self.width
        if self.pencil.finite is not None and old:
            # E does not see what leaves the finite part, so orthogonalization would let it grow.
            block = block - times(self.basis.V, self.rows.inner(self.basis.V, self.metric.weighted(block)))
            block = np.asfortranarray(self.metric.solve(self.pencil.apply_E(block)))
        self._append(block, block.shape[1] * solved)
        self._see(self.basis.V[:, old:])
        return self.width - old

    def missed(self, mix: Array) -> Block:
        """What A' maps out of the space, for these combinations of its first columns."""
        padded = np.pad(mix, ((0, self.width - len(mix)), (0, 0)))
        x, image = np.hsplit(times(self.basis.V, np.hstack([padded, self.T @ padded])), 2)
        return self.pencil.apply_A(x) - self.pencil.apply_E(image)

    def flow(self) -> Flow:
        """Not collective."""
        equation, m = self.equation, self.S.shape[1]
        B, W, S = np.hsplit(self.coordinates, [m, m + len(equation.Q)])
        assert equation.Qf is not None
        return Flow(self.T, B, equation.R, S, W, equation.Q, equation.scaling.rate * equation.Qf, bool(equation.dt))

    def gain_basis(self) -> Block:
        """K' is this times `gain`', in the user's units."""
        apply, V = self.pencil.apply_A if self.equation.dt else self.pencil.apply_E, self.basis.V
        basis = Columns(self.rows.count, self.width + self.S.shape[1])
        for first in range(0, self.width, _COLUMNS_AT_ONCE):
            basis.append(self.units[0] * apply(V[:, first : first + _COLUMNS_AT_ONCE]))
        basis.append(self.units[0] * self.S)
        return basis.block

    @phase("residual")
    def residual_norm_at(self, flow: Flow, instant: Instant, units: Block) -> float:
        """From the problem's matrices themselves."""
        terms, V, forward = Terms(flow, instant), self.basis.V, self.pencil.T

        def apply(block: Block) -> Block:
            A, E = np.hsplit(self.rows.inner(V, side_by_side([forward.apply_A(block), forward.apply_E(block)])), 2)
            A, E, ports = terms.apply(A, E, self.rows.inner(self.ports, block))
            A, E = np.hsplit(times(V, np.hstack([A, E])), 2)
            return self.pencil.apply_A(A) + self.pencil.apply_E(E) + times(self.ports, ports)

        return lanczos_norm(self.rows, apply, units)[0]

    def _seen(self, probes: Block, block: Block) -> Array:
        return np.array(np.vsplit(self.rows.inner(probes, block), len(self.units)))

    @phase("residual")
    def _see(self, new: Block) -> None:
        of_A, of_E = (self._seen(probes, new) for probes in self._probes_of_A_and_E)
        self.seen_A, self.seen_E = np.dstack([self.seen_A, of_A]), np.dstack([self.seen_E, of_E])


def gain(flow: Flow, instant: Instant) -> Array:
    """Not collective. K in the space's `gain_basis`."""
    return instant.coefficients @ np.hstack([flow.B.T @ instant.before, np.eye(len(flow.R))])


class Terms:
    """Not collective. The small M of the residual at an instant."""

    def __init__(self, flow: Flow, instant: Instant) -> None:
        self._flow, self._instant, self._Q, self._gain = flow, instant, flow.Q, gain(flow, instant)

    def apply(self, A: Array, E: Array, ports: Array) -> tuple[Array, Array, Array]:
        """M times a block, both in three parts."""
        Y, sampled = self._instant.before, self._flow.sampled
        C, S = np.vsplit(ports, [len(self._Q)])
        quadratic = self._gain.T @ (self._instant.weight @ (self._gain @ np.vstack([A if sampled else E, S])))
        inner, S = np.vsplit(quadratic, [len(Y)])
        ports = np.vstack([self._Q @ C, -S])
        if sampled:
            return Y @ A - inner, -self._instant.Y @ E, ports
        return Y @ E, Y @ A - self._flow.slope(Y, E) - inner, ports

    def estimate(self, A: Array, E: Array, ports: Array) -> float:
        """The norm of the residual from random rows of U."""
        images = self.apply(A.T, E.T, ports.T)
        seen = A @ images[0] + E @ images[1] + ports @ images[2]
        return float(abs(scipy.linalg.eigvalsh(seen + seen.T)).max() / 2) if np.isfinite(seen).all() else np.inf
