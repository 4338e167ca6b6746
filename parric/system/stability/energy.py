"""The energy of a structure as a strict Lyapunov function. All calls are collective.

With M and K symmetric, the damping split into its symmetric part S and the rest G, and a small rate d > 0,

    W = q'(K + dS)q + 2d q'Mv + v'Mv       changes at the rate       -2 x'Hx + 2 (v + dq)'f,

where f is the force, and H = [dK, dG/2; dG'/2, S - dM]. If M and H are positive definite, so is W.
"""

from contextlib import suppress

import numpy as np
import scipy.sparse

from parric.arrays import Block, RowSlice
from parric.errors import LinearSolveError
from parric.linalg.blocks.links import Links, find_links
from parric.linalg.blocks.operator import Operator, diagonal, diagonal_matrix, row_sums, transpose
from parric.linalg.blocks.rows import Rows
from parric.linalg.owner import Owner
from parric.linalg.solvers.definite import MassMatrix, OneMatrix
from parric.linalg.solvers.plan import Plan
from parric.system.scaling import Scaling, reciprocal

# Of the row sums. Without it, rounding could give a singular matrix positive pivots.
_MARGIN = 1e-14
_INVERSE_ITERATIONS = 6


class Energy(Owner):
    """Solves with H, in the solvers' units. `A` and `E` are the user's, whose symmetry the scaling need not keep."""

    def __init__(self, scaling: Scaling, A: RowSlice, E: RowSlice | None, plan: Plan) -> None:
        super().__init__()
        self._scaling, self._rows, self._plan = scaling, scaling.rows, plan
        self._solver: OneMatrix | None = None
        self._links = find_links(self._rows, A, E)
        if self._links is not None:
            with suppress(LinearSolveError):
                self._factor(self._links, A, diagonal_matrix(self._rows, np.ones(self._rows.count)) if E is None else E)

    @property
    def positive_definite(self) -> bool:
        return self._solver is not None

    def solve(self, block: Block, tolerance: float) -> Block:
        assert self._solver is not None
        units = self._state_units()[:, None]
        return units * self._solver.solve(units * block, tolerance)

    def power(self, B: Block) -> Block | None:
        """The P with x'Pu = (v + dq)'Bu; None if the input acts on more than the equations of motion."""
        links = self._links
        assert links is not None
        if not self._rows.all(not B[links.is_displacement].any()):
            return None
        forces = B * reciprocal(self._scaling.equations)[:, None]
        mirrored = links.swapped(forces)
        return reciprocal(self._state_units())[:, None] * (forces + self._rate * mirrored)

    def _state_units(self) -> Block:
        """With displacements in units of v times time."""
        assert self._links is not None
        return reciprocal(self._scaling.states) * np.where(self._links.is_displacement, self._links.gains, 1.0)

    def _factor(self, links: Links, A: RowSlice, E: RowSlice) -> None:
        rows, free, plain = self._rows, 1.0 - self._scaling.pinned, Scaling.none(self._rows)
        moving = free * ~links.is_displacement
        K, M, D = (plain.matrix(scipy.sparse.csr_matrix(part), moving, moving) for part in (links.stiffness(A), E, -A))
        idle, mirror = diagonal_matrix(rows, 1 - moving), transpose(rows, D)
        S, G = (D + mirror) / 2, (D - mirror) / 2
        with Operator(rows, K) as stiffness, Operator(rows, M + idle) as mass:
            usable = stiffness.symmetric and rows.all(bool((diagonal(rows, S + idle) > 0).all()))
            if not (usable and MassMatrix(mass).positive_definite):
                return
            self._rate = _least_ratio(rows, S + idle, mass, moving, self._plan) / 2
        twists = not rows.all(bool((row_sums(G) <= _MARGIN * row_sums(D)).all()))
        for _ in range(4 if twists else 2) if self._rate > 0 else ():
            H = S - self._rate * M + self._rate * links.moved(K, both=True) + diagonal_matrix(rows, 1 - free)
            if twists:
                coupling = self._rate / 2 * links.moved(G, both=False)
                H = H + coupling + transpose(rows, coupling)
            H = (H + transpose(rows, H)) / 2
            solver = self.own(OneMatrix(rows, H - diagonal_matrix(rows, _MARGIN * row_sums(H)), True, self._plan))
            if solver.positive_definite:
                self._solver = solver
                return
            solver.destroy()
            self._rate /= 8


def _least_ratio(rows: Rows, S: RowSlice, M: Operator, moving: Block, plan: Plan) -> float:
    """About the least x'Sx / x'Mx, from above; zero unless S is positive definite."""
    with OneMatrix(rows, S, True, plan) as solver:
        if not solver.positive_definite:
            return 0.0
        x = moving[:, None] * rows.random(1, seed=29)
        for _ in range(_INVERSE_ITERATIONS):
            force = M.apply(x / rows.norm(x))
            x = solver.solve(force, 1e-6)
    return float(rows.comm.bcast(rows.inner(x, force).item() / rows.inner(x, M.apply(x)).item()))
