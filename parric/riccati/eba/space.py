"""The extended block Arnoldi process (Algorithm 2.1) for the operator M = inv(E') N', with one real pole q.

With G = inv(E') W, the space after j steps is spanned by M^i G for 0 <= i < j and by inv(M + q)^i G for 0 < i <= j.
The basis holds one block more, the front, which spans all that M maps out of the space. Each step goes on from the
front alone, so the pole may change between steps, and no solve is spent on the residual.
"""

import numpy as np

from parric.arrays import Array, Block
from parric.errors import LinearSolveError
from parric.linalg.blocks.basis import Basis
from parric.linalg.blocks.lowrank import EPS, signed_factor
from parric.linalg.blocks.tall import add_product, side_by_side, symmetric_norm, times
from parric.linalg.profile import phase
from parric.linalg.ranks import on_root
from parric.riccati.defect import Defect
from parric.riccati.eba.metric import Metric
from parric.riccati.eba.projected import Projected
from parric.system.keeping import State

# A solve that leaves this relative residual shows that the pole is an eigenvalue, or nearly.
_INACCURATE = 1e-7
_PROBES = 3


class Space:
    """All calls are collective."""

    def __init__(self, defect: Defect, metric: Metric, state: State | None = None) -> None:
        self.defect, self.metric, self.pencil, self.rows = defect, metric, defect.pencil, defect.pencil.rows
        self.basis = Basis(self.rows, metric.weighted, metric.balanced)
        self._feedback = None if self.rows.all(not defect.F.any()) else (defect.F, defect.B)
        self._thin = side_by_side([defect.B, metric.tested(defect.residual.L)])
        self._probes = self.pencil.T.apply_E(self.rows.random(_PROBES, seed=17) / np.sqrt(_PROBES))
        # The number of columns ahead of the front; T = U'N'V; and V'B beside U'W.
        self.order, self.T, self.coordinates = 0, np.zeros((0, 0)), np.zeros((0, self._thin.shape[1]))
        if state is not None:
            self.basis.columns.append(state.growing["V"])
            self.order, self.T, self.coordinates = int(state.small["order"]), state.small["T"], state.small["thin"]
        elif defect.residual.width:
            self._append(np.array(metric.solve(defect.residual.L), order="F"), 0)

    @property
    def front(self) -> Block:
        return self.basis.V[:, self.order :]

    def expand(self, pole: float, check: bool) -> None:
        """One step. With `check`, a pole at an eigenvalue raises LinearSolveError and leaves all as it was."""
        right = self.pencil.apply_E(self.front)
        solved = self.pencil.solve([pole], right, minus=self._feedback)[0]
        with phase("updates"):
            if check:
                mix = np.random.default_rng(0).uniform(1, 2, (right.shape[1], 1))
                x, b = solved @ mix, right @ mix
                error = self.apply(x) + pole * self.pencil.apply_E(x) - b
                if not self.rows.norm(error) <= _INACCURATE * self.rows.norm(b):
                    raise LinearSolveError("the matrix is singular to working precision")
            block = side_by_side([solved, self.metric.solve(self.apply(self.front))])
        self.order = len(self.T) + self._append(block, solved.shape[1])

    def apply(self, block: Block, transposed: bool = False) -> Block:
        """N' block, or N block."""
        image = (self.pencil.T if transposed else self.pencil).apply_A(block)
        if self._feedback is not None:
            left, right = self._feedback[::-1] if transposed else self._feedback
            add_product(image, left, -self.rows.inner(right, block))
        return image

    @phase("updates")
    def _append(self, block: Block, leading: int) -> int:
        """T is computed, not taken from the recurrence, so that it stays the true projection after a deflation."""
        metric, old = self.metric, self.basis.columns.width
        leading = self.basis.extend(block, leading)
        V, new = self.basis.V, self.basis.V[:, old:]
        if not new.shape[1]:
            return 0
        images = metric.tested(self.apply(new))
        if metric.definite and self._feedback is None and self.pencil.A.symmetric:
            columns = rows = self.rows.inner(V, images)
        else:
            images = side_by_side([images, self.apply(metric.test_vectors(new), transposed=True)])
            columns, rows = np.hsplit(self.rows.inner(V, images), 2)
        self.T = np.block([[self.T, columns[:old]], [rows[:old].T, columns[old:]]])
        self.coordinates = np.vstack([self.coordinates, self.rows.inner(new, self._thin)])
        return leading

    def projected(self) -> Projected:
        """Equation (3.2). Not collective."""
        k, defect = self.order, self.defect
        B, W = np.hsplit(self.coordinates[:k], [defect.B.shape[1]])
        return Projected(self.T[:k, :k], B, defect.R_inverse, W, defect.residual.signs)

    @phase("residual")
    def mend(self, Y: Array, negligible: float) -> float:
        """Widen the front by what it misses of the residual of Y. Returns the residual that rounding alone leaves.

        Theorem 3.1 takes solves to be exact. Their errors grow where columns are nearly dependent, and lead out of the
        basis; random probes find that part.
        """
        k, rows, pencil = self.order, self.rows, self.pencil
        weights = Y @ rows.inner(self.basis.V[:, :k], self._probes)
        coefficients = np.hstack([np.pad(weights, ((0, len(self.T) - k), (0, 0))), self.T[:, :k] @ weights])
        x, image = np.hsplit(times(self.basis.V, coefficients), 2)
        missed = self.apply(x) - pencil.apply_E(image)
        rounding = EPS * rows.max(float(np.linalg.norm(self.T, 1))) * rows.norm(pencil.apply_E(x))
        gram, least = rows.inner(missed, missed), max(negligible, 4 * rounding)
        M = on_root(rows.comm, lambda: signed_factor(gram, least**2)[0])
        if M.size and self.front.shape[1] < 2 * self.defect.residual.width + 2 * _PROBES:
            self._append(self.metric.solve(times(missed, M)), 0)
        return rounding

    @phase("residual")
    def residual_norm(self, Y: Array, units: Block | None = None) -> float:
        """Theorem 3.1: the residual is E'P H V'E plus its transpose, with P the front and H = (P's rows of T) Y."""
        k, rows = self.order, self.rows
        H = self.T[k:, :k] @ Y
        if not H.size:
            return 0.0
        if units is None and (self.metric.identity or not self.metric.definite):
            return float(rows.comm.bcast(np.linalg.norm(H, 2)))
        blocks = [self.pencil.apply_E(block) for block in (self.front, times(self.basis.V[:, :k], H.T))]
        blocks = blocks if units is None else [units * block for block in blocks]
        return symmetric_norm(rows, blocks, np.kron([[0, 1], [1, 0]], np.eye(len(H))))

    def add_to(self, state: State) -> None:
        state.growing["V"] = self.basis.V
        state.small |= {"order": np.array(self.order), "T": self.T, "thin": self.coordinates}
