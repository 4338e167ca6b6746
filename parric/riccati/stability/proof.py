"""A proof of stability for a system that loses energy W at the rate 2 x'Hx, and gains it by the power 2 x'Pu.

If E and H = -(A + A')/2 are symmetric positive definite, W = x'Ex and P = B. For a structure, see system/structure.
For a >= 0 and X >= 0, W + a x'E'XEx changes along the closed loop at the rate x'(-2H + M(a) + a Res)x, with

    M(a) = -PF' - FP' + a (SF' + FS' - C'QC - FRF')

of low rank and Res the residual. So the loop is stable if, relative to H, M(a) and a Res together stay below 2.
A positive definite matrix that is at most H serves as well.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from parric.arrays import Array, Block
from parric.errors import LinearSolveError
from parric.linalg.blocks.lowrank import signed_factor
from parric.linalg.blocks.tall import side_by_side
from parric.linalg.ranks import on_root
from parric.linalg.solvers.dissipative import dissipation_bounds, may_be_dissipative
from parric.linalg.solvers.pencil import Pencil
from parric.riccati.answer import Answer
from parric.riccati.equation import Equation
from parric.riccati.projection import structure_in
from parric.riccati.residual import Residual
from parric.system.structure.energy import Energy

# Of the 2 that would do in exact arithmetic.
_ALLOWANCE = 1.8
# |M w| falls short of |M| by this factor, for each of four normal vectors w, with a probability below 1e-8.
_PROBES, _SHORTFALL = 4, 100.0
# With H, to a tolerance.
Solve = Callable[[Block, float], Block]


def proves_stability(equation: Equation, pencil: Pencil, F: Block, answer: Answer | None) -> bool:
    """Collective. `answer` is None unless F is its feedback."""
    answer = answer if answer is not None and answer.semidefinite else None
    rows = equation.rows
    terms = side_by_side([F, rows.zeros(0) if equation.S is None else equation.S, equation.Ct])

    def dominates(solve: Solve, U: Block, solve_residual: Solve | None = None) -> bool:
        gram = rows.inner(U, solve(U, 1e-10))
        return _dominates(gram, solve_residual or solve, equation, pencil, answer)

    if may_be_dissipative(pencil):
        for factored in dissipation_bounds(pencil):
            with suppress(LinearSolveError), factored() as solver:
                if solver.positive_definite and (
                    not F.shape[1] or dominates(solver.solve, side_by_side([equation.B, terms]))
                ):
                    return True
        return False
    if (structure := structure_in(equation, pencil)) is None:
        return False
    with suppress(LinearSolveError), Energy(structure) as energy:
        if not (energy.positive_definite and F.shape[1]):
            return energy.positive_definite
        if equation.dual:
            return dominates(energy.solve, side_by_side([equation.B, energy.power(terms)]), energy.solve_dual)
        return dominates(energy.solve, side_by_side([energy.power(equation.B), terms]))
    return False


def _dominates(gram: Array, solve: Solve, equation: Equation, pencil: Pencil, answer: Answer | None) -> bool:
    """Whether M(a) and a Res are small enough for some a. `gram` is that of P, F, S and C' in the metric inv(H)."""
    rows = equation.rows
    weight, used = on_root(rows.comm, partial(_least_weight, equation, gram))
    if weight == 0:
        return True
    if answer is None or not np.isfinite(weight):
        return False
    # First by the norm of the residual, which is known; then by the residual itself, which may avoid the slow modes.
    residuals: list[Callable[[Block], Block]] = [partial(np.multiply, answer.residual_norm)]
    if (X := answer.X) is not None:
        residuals.append(lambda block: Residual(equation, pencil, X).apply(block))
    for residual in residuals:
        probes = rows.random(_PROBES, seed=13)
        for power in range(1, 4):
            probes = residual(solve(probes, 1e-4))
            largest = np.sqrt(rows.sum((probes**2).sum(axis=0)).max())
            if rows.comm.bcast(used + weight * (_SHORTFALL * largest) ** (1 / power) < _ALLOWANCE):
                return True
    return False


def _least_weight(equation: Equation, gram: Array) -> tuple[float, float]:
    """The least a that leaves room for the residual, and the largest eigenvalue of M(a) relative to H."""
    m, p = len(equation.R), len(equation.Q)
    B, F, S, C = slice(0, m), slice(m, 2 * m), slice(2 * m, len(gram) - p), slice(len(gram) - p, None)
    fixed, weighted = np.zeros((2, *gram.shape))
    fixed[B, F] = fixed[F, B] = -np.eye(m)
    weighted[F, F], weighted[C, C] = -equation.R, -equation.Q
    if equation.S is not None:
        weighted[S, F] = weighted[F, S] = np.eye(m)
    norms = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    root = norms[:, None] * signed_factor((gram + gram.T) / 2 / np.outer(norms, norms))[0]
    fixed, weighted = root.T @ fixed @ root, root.T @ weighted @ root
    size = np.abs(weighted).max(initial=0.0)
    for weight in [0.0, *(np.logspace(-2, 12, 57) / size if size else [])]:
        values = np.linalg.eigvalsh(fixed + weight * weighted)
        # The Gram matrix is good to about ten digits.
        used = values.max(initial=0.0) + 1e-10 * np.abs(values).max(initial=0.0)
        if used < (_ALLOWANCE if weight == 0 else 1.2):
            return weight, used
    return np.inf, np.inf
