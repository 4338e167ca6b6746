"""The characteristic matrix of a distributed system, and backward-stable solves with it. All calls are collective.

    Delta(s) = sE - A - sum_i A_i exp(-s tau_i) + UV'

Its singular points are the roots, and G(s) = C inv(Delta(s)) B + D.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from parric.arrays import Array, Block, RowSlice
from parric.errors import LinearSolveError
from parric.linalg.blocks.operator import Operator
from parric.linalg.blocks.rows import Rows
from parric.linalg.blocks.tall import side_by_side
from parric.linalg.owner import Owner
from parric.linalg.solvers.halved import shifted_factorization
from parric.linalg.solvers.pencil import Pencil
from parric.linalg.solvers.plan import Plan

_BACKWARD_ERROR = 1e-13
_REFINEMENTS = 3


class Characteristic(Owner):
    """`terms` are E, A and the A_i, or their transposes if `transposed`."""

    def __init__(
        self, terms: Sequence[Operator], tau: Sequence[float], U: Block, V: Block, transposed: bool = False
    ) -> None:
        super().__init__()
        self.rows, self.terms, self.tau = terms[0].rows, terms, np.array(tau)
        self.U, self.V, self.transposed = U, V, transposed
        # Where E is singular, the number of finite roots.
        self.finite_order: int | None = None
        # What else than rounding may change y' Delta x, for each pair of columns y and x.
        self.uncertainty: Callable[[Block, Block], Array] = lambda y, x: np.zeros(x.shape[1])

    def solve_both(self, s: complex, direct: Block, adjoint: Block) -> tuple[Block, Block]:
        """Solves with Delta(s) and with its adjoint."""
        raise NotImplementedError

    @cached_property
    def row_sums(self) -> Block:
        """A column for each term."""
        ones = np.ones((self.rows.count, 1))
        return np.hstack([term.magnitudes.apply(ones, self.transposed) for term in self.terms])

    @cached_property
    def speed(self) -> float:
        """About the largest modulus of a root near the imaginary axis."""
        return float(self.rows.comm.bcast(self._fastest())) or 1.0

    def _fastest(self) -> float:
        masses = np.maximum(self.row_sums[:, :1], 1e-100)
        fastest = self.rows.max((self.row_sums[:, 1:].sum(axis=1) / masses[:, 0]).max(initial=0.0))
        return fastest + float(np.linalg.norm(self.rows.inner(self.V, self.U / masses)))

    def coefficients(self, s: complex, derivative: int = 0) -> Array:
        """Those of E, A and the A_i in Delta(s) or its derivative."""
        delayed = np.exp(-s * self.tau)
        return np.array([1, 0, *(self.tau * delayed)] if derivative else [s, -1, *-delayed], complex)

    def combine(self, coefficients: Array, blocks: Sequence[Block] | Block, adjoint: bool = False) -> Block:
        """sum_i c_i M_i x_i over E, A and the A_i, or with the adjoints of c_i M_i. One block stands for all x_i."""
        blocks = [blocks] * len(self.terms) if isinstance(blocks, np.ndarray) else blocks
        triples = zip(coefficients.conj() if adjoint else coefficients, self.terms, blocks, strict=True)
        products = (c * term.apply(x, adjoint != self.transposed) for c, term, x in triples if c)
        return sum(products, np.zeros(blocks[0].shape, complex))

    def apply(self, s: complex, x: Block) -> Block:
        return self.combine(self.coefficients(s), x) + self.U @ self.rows.inner(self.V, x)

    def magnitudes(self, s: complex, x: Block) -> Block:
        """The same with the magnitudes of all entries: what rounding errors in the matrices and in s act on."""
        weights, x = abs(self.coefficients(s)) * np.append([1, 1], 1 + abs(s) * self.tau), abs(x)
        products = (w * term.magnitudes.apply(x, self.transposed) for w, term in zip(weights, self.terms, strict=True))
        return sum(products, abs(self.U) @ self.rows.inner(abs(self.V), x))


class ClosedLoop(Characteristic):
    """A - UV' with E, where `pencil` holds A and E. Without U and V it is the open loop."""

    def __init__(self, pencil: Pencil, U: Block | None = None, V: Block | None = None) -> None:
        if U is None or V is None or pencil.rows.all(not U.any()):
            U = V = pencil.rows.zeros(0)
        super().__init__([pencil.E, pencil.A], (), U, V, pencil.transposed)
        self.pencil, self.finite_order = pencil, None if pencil.finite is None else pencil.order

    def _fastest(self) -> float:
        if (finite := self.pencil.finite) is None:
            return super()._fastest()
        return finite.speed + float(np.linalg.norm(self.rows.inner(self.V, self.pencil.solve_E_roughly(self.U))))

    def solve_both(self, s: complex, direct: Block, adjoint: Block) -> tuple[Block, Block]:
        (x,) = self.pencil.solve([-s], direct, (self.U, self.V))
        (y,) = self.pencil.T.solve([-s], adjoint.conj(), (self.V, self.U))
        return -x, -y.conj()

    def solve(self, points: Array, block: Block) -> list[Block]:
        """inv(Delta(s)) block at a few points. Near a root of the open loop, Woodbury's formula needs refinement."""
        rows, minus = self.rows, (self.U, self.V)
        solutions = [-x + 0j for x in self.pencil.solve([-s for s in points], block, minus)]
        for s, x in zip(points, solutions, strict=True) if self.U.shape[1] else ():
            for step in range(_REFINEMENTS + 1):
                residual = block - self.apply(s, x)
                allowed = 1e-11 if self.pencil.solves.plan.iterative else _BACKWARD_ERROR
                if rows.norm(residual) <= allowed * rows.norm(self.magnitudes(s, x)):
                    break
                if step == _REFINEMENTS:
                    raise LinearSolveError("a solve with the closed loop stays inaccurate")
                x -= self.pencil.solve([-s], residual, minus)[0]
        return solutions


class DelayedLoop(Characteristic):
    """`parts` are E, A and the A_i, on one group of ranks. Without a plan, LAPACK factors them."""

    def __init__(
        self, rows: Rows, parts: Sequence[RowSlice | None], tau: Sequence[float], plan: Plan | None = None
    ) -> None:
        super().__init__([Operator(rows, part) for part in parts], tau, rows.zeros(0), rows.zeros(0))
        self._symmetric = all(term.symmetric for term in list(map(self.own, self.terms)))
        terms, plan = [parts[1], parts[0], *parts[2:]], plan or Plan((), 1, 1, 0.0)
        self.factorization = self.own(shifted_factorization(rows, terms, plan, self._symmetric))
        self._factored: list[complex] = []

    def factor(self, coefficients: Array) -> None:
        if list(coefficients) != self._factored:
            self._factored = []
            self.factorization.factor([coefficients[1], coefficients[0], *coefficients[2:]])
            self._factored = list(coefficients)

    def solve_both(self, s: complex, direct: Block, adjoint: Block) -> tuple[Block, Block]:
        self.factor(self.coefficients(s))
        return self.solve_factored(direct, adjoint)

    def solve_factored(self, direct: Block, adjoint: Block) -> tuple[Block, Block]:
        """With the combination that was factored last. If it is symmetric, one pass over the factors does both."""
        if not self._symmetric:
            return self.factorization.solve(direct), self.factorization.solve(adjoint.conj(), transposed=True).conj()
        both = self.factorization.solve(side_by_side([direct, adjoint.conj()]))
        return both[:, : direct.shape[1]], both[:, direct.shape[1] :].conj()
