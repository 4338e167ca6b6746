"""A large delay system, held whole by each group of ranks, and the sharing of tasks among the groups."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from parric.arrays import Array, Block
from parric.errors import LinearSolveError
from parric.linalg.blocks.operator import Operator, row_sums
from parric.linalg.blocks.tall import side_by_side
from parric.linalg.owner import Owner
from parric.linalg.ranks import together
from parric.linalg.runtime import slepc
from parric.linalg.solvers.factorization import new_factorization
from parric.linalg.solvers.groups import Groups
from parric.linalg.solvers.ksp import Recipe
from parric.linalg.solvers.plan import make_plan
from parric.problem.model import Problem

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")


@dataclass(frozen=True)
class Response:
    """G at one frequency, with X = inv(Delta) B and Y = inv(Delta)' C'."""

    G: Array
    X: Block
    Y: Block


class SparseSystem(Owner):
    """Delta(s) = sE - A - sum_i A_i exp(-s tau_i), for a problem from `simplified`. Collective on its group."""

    def __init__(self, problem: Problem, recipes: Sequence[Recipe]) -> None:
        super().__init__()
        assert problem.B is not None and problem.Ct is not None and problem.D is not None
        self.problem, self.recipes, self.rows = problem, recipes, problem.rows
        self.B, self.Ct, self.D = problem.B, problem.Ct, problem.D
        self.tau, self.tau_D = np.array(problem.tau), problem.tau_D
        parts = [problem.E, problem.A, *problem.delayed]
        self.terms = [self.own(Operator(self.rows, part)) for part in parts]
        self.row_sums = np.column_stack([np.ones(self.rows.count) if M is None else row_sums(M) for M in parts])
        self._symmetric = all(term.symmetric for term in self.terms)
        self.factorization = self.own(new_factorization(self.rows, parts, recipes, self._symmetric))
        # About the largest modulus of a root near the imaginary axis.
        ratios = self.row_sums[:, 1:].sum(axis=1) / np.maximum(self.row_sums[:, 0], 1e-100)
        self.speed = self.rows.max(ratios.max(initial=0.0)) or 1.0
        # What the group keeps from one task to the next.
        self.kept: dict[type, object] = {}

    def coefficients(self, s: complex, derivative: int = 0) -> Array:
        """Those of E, A and the A_i in Delta(s) or its derivative."""
        delayed = np.exp(-s * self.tau)
        return np.array([1, 0, *(self.tau * delayed)] if derivative else [s, -1, *-delayed], complex)

    def combine(self, coefficients: Array, blocks: Sequence[Block] | Block, adjoint: bool = False) -> Block:
        """sum_i c_i M_i x_i over E, A and the A_i, or with the adjoints of c_i M_i. One block stands for all x_i."""
        blocks = [blocks] * len(self.terms) if isinstance(blocks, np.ndarray) else blocks
        triples = zip(coefficients.conj() if adjoint else coefficients, self.terms, blocks, strict=True)
        return sum((c * term.apply(x, adjoint) for c, term, x in triples if c), np.zeros(blocks[0].shape, complex))

    def solve_both(self, direct: Block, adjoint: Block) -> tuple[Block, Block]:
        """Solves with Delta and with its adjoint. If Delta is symmetric, one pass over the factors does both."""
        if not self._symmetric:
            return self.factorization.solve(direct), self.factorization.solve(adjoint.conj(), transposed=True).conj()
        both = self.factorization.solve(side_by_side([direct, adjoint.conj()]))
        return both[:, : direct.shape[1]], both[:, direct.shape[1] :].conj()

    def respond(self, frequency: float, delays: bool = True) -> Response:
        """Factor at the frequency. Without `delays`, every term that has a delay is left out."""
        coefficients = self.coefficients(1j * frequency)
        coefficients[2:] *= delays
        try:
            X, Y = self._solve_ports(coefficients)
        except LinearSolveError:
            # Exactly on a root, which B or C may not see: step off it.
            coefficients[0] += 1e-13j * self.speed
            X, Y = self._solve_ports(coefficients)
        return Response(self.rows.inner(self.Ct, X) + self.direct(frequency, delays), X, Y)

    def _solve_ports(self, coefficients: Array) -> tuple[Block, Block]:
        self.factorization.factor(list(coefficients))
        return self.solve_both(self.B, self.Ct)

    def direct(self, frequency: float, delays: bool = True) -> Array:
        return self.D * np.exp(-1j * frequency * self.tau_D) * (delays or not self.tau_D)


class Team(Owner):
    """The groups of ranks, each with its copy of the system."""

    def __init__(self, problem: Problem, group_size: int | None) -> None:
        super().__init__()
        # Starting is collective on all ranks, but only some groups may come to need SLEPc.
        slepc()
        plan = make_plan(problem.rows, [problem.E, problem.A, *problem.delayed], "direct", group_size)
        groups = self._groups = self.own(Groups(problem.rows, plan.group_size, plan.group_count))
        self.problem, self.count = problem, groups.count
        E, A, B, Ct, *delayed = (
            None if part is None else groups.replicate(part)
            for part in (problem.E, problem.A, problem.B, problem.Ct, *problem.delayed)
        )
        self._system = None
        if groups.rows is not None:
            copy = replace(problem, rows=groups.rows, E=E, A=A, B=B, Ct=Ct, delayed=tuple(delayed))
            self._system = self.own(SparseSystem(copy, plan.recipes))

    def map(self, work: Callable[[SparseSystem, Task], Outcome], tasks: Sequence[Task]) -> list[Outcome]:
        """Collective on all ranks. The groups take the tasks in turn; every rank gets every outcome."""
        comm, system, mine = self.problem.rows.comm, self._system, {}
        with together(comm):
            if system is not None and self._groups.index is not None:
                outcomes = {k: work(system, tasks[k]) for k in range(self._groups.index, len(tasks), self.count)}
                mine = outcomes if system.rows.comm.rank == 0 else {}
        everyone = {k: outcome for part in comm.allgather(mine) for k, outcome in part.items()}
        return [everyone[k] for k in range(len(tasks))]

    def run(self, *jobs: Callable[[SparseSystem], Outcome]) -> list[Outcome]:
        """The same for different jobs. The first always goes to the first group."""
        return self.map(lambda system, job: job(system), jobs)
