"""The energy of a structure as a strict Lyapunov function. All calls are collective.

With M and K symmetric, the damping split into its symmetric part S and the rest G, and a small rate d > 0,

    W = q'(K + dS)q + 2d q'Mv + v'Mv       changes at the rate       -2 x'Hx + 2 x'Pu,

where H = [dK, dG/2; dG'/2, S - dM], and P is the `power` of the loads. If M and H are positive definite, so is W.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import scipy.sparse

from parric.arrays import Block, RowSlice
from parric.errors import LinearSolveError
from parric.linalg.blocks.operator import diagonal, transpose
from parric.linalg.blocks.rows import Rows
from parric.linalg.owner import Owner
from parric.linalg.solvers.definite import OneMatrix
from parric.linalg.solvers.dissipative import with_margin
from parric.system.structure.form import Pair, Structure

_INVERSE_ITERATIONS = 8
# After them, the estimate of a least eigenvalue is too large by more than this with a probability below 1e-8.
_OVERESTIMATE = 100.0


class Energy(Owner):
    """`rate` is d. Unless `positive_definite`, there is no such function, or none was found."""

    def __init__(self, structure: Structure) -> None:
        super().__init__()
        self._structure, self._rows = structure, structure.rows
        # One for each half of H, or one for the whole, with q and v in turns.
        self._solvers: list[OneMatrix] = []
        if structure.symmetric and self._rows.all(bool((diagonal(self._rows, structure.D.part) > 0).all())):
            with suppress(LinearSolveError):
                self._factor()

    @property
    def positive_definite(self) -> bool:
        return bool(self._solvers)

    def solve(self, block: Block, tolerance: float) -> Block:
        """With H, for the first-order states."""
        return self._structure.states(self._solve(self._structure.of_outputs(block), tolerance))

    def power(self, loads: Block) -> Block:
        structure, d = self._structure, self.rate
        a, f = structure.of_loads(loads)
        return structure.outputs((self._stiffened(a) + d * f, d * structure.M.apply(a) + f))

    def solve_dual(self, loads: Block, tolerance: float) -> Block:
        """With the H of the transposed system, whose Lyapunov function is the inverse of W."""
        structure, d = self._structure, self.rate
        q, v = self._solve(structure.of_outputs(self.power(loads)), tolerance)
        return structure.costates((self._stiffened(q) + d * structure.M.apply(v), d * q + v))

    def solve_damping(self, forces: Block) -> Block:
        """With S - dM, if the damping is symmetric."""
        return self._solvers[1].solve(forces, 1e-10)

    def corner_frequency(self) -> float:
        """A w with dK >= w^2 (S - dM), if the damping is symmetric. It frees the factors that only `solve` needs."""
        structure, d = self._structure, self.rate
        ratio = self._least_ratio(self._solvers[0], lambda x: structure.D.apply(x) - d * structure.M.apply(x))
        self._solvers[0].destroy()
        return float(np.sqrt(d * ratio / _OVERESTIMATE))

    def _stiffened(self, q: Block) -> Block:
        structure = self._structure
        return structure.K.apply(q) + self.rate / 2 * (structure.D.apply(q) + structure.D.apply(q, True))

    def _solve(self, pair: Pair, tolerance: float) -> Pair:
        if len(self._solvers) == 2:
            return self._solvers[0].solve(pair[0] / self.rate, tolerance), self._solvers[1].solve(pair[1], tolerance)
        turns = np.stack(pair, axis=1).reshape(-1, pair[0].shape[1])
        solved = self._solvers[0].solve(np.asfortranarray(turns), tolerance)
        return solved[::2], solved[1::2]

    def _factor(self) -> None:
        structure, rows = self._structure, self._rows
        parts: list[RowSlice] = [structure.K.part, structure.M.part, structure.D.part]
        K, M, D = parts
        S = D if structure.reciprocal else (D + transpose(rows, D)) / 2
        if (damping := self._definite(rows, S)) is None:
            return
        self.rate = self._least_ratio(damping, structure.M.apply) / 2
        damping.destroy()
        if structure.reciprocal and (stiffness := self._definite(rows, K)) is None:
            return
        for _ in range(2 if structure.reciprocal else 4):
            d = self.rate
            if structure.reciprocal:
                solvers = [stiffness, self._definite(rows, S - d * M)]
            else:
                terms = (d * K, [[1, 0], [0, 0]]), (d / 2 * (D - S), [[0, 1], [-1, 0]]), (S - d * M, [[0, 0], [0, 1]])
                H = sum(scipy.sparse.kron(part, place, "csr") for part, place in terms)
                solvers = [self._definite(Rows(rows.comm, tuple(2 * offset for offset in rows.offsets)), H)]
            if solvers[-1] is not None:
                self._solvers = [solver for solver in solvers if solver is not None]
                return
            self.rate /= 8

    def _definite(self, rows: Rows, part: RowSlice) -> OneMatrix | None:
        solver = self.own(OneMatrix(rows, with_margin(rows, part), True, self._structure.plan))
        if not solver.positive_definite:
            solver.destroy()
        return solver if solver.positive_definite else None

    def _least_ratio(self, solver: OneMatrix, below: Callable[[Block], Block]) -> float:
        """About the least ratio of two quadratic forms, from above."""
        rows, x = self._rows, self._rows.random(1, seed=29) / np.sqrt(self._structure.masses)
        for _ in range(_INVERSE_ITERATIONS):
            force = below(x / rows.norm(x))
            x = solver.solve(force, 1e-6)
        return float(rows.comm.bcast(rows.inner(x, force).item() / rows.inner(x, below(x)).item()))
