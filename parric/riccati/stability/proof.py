"""A proof of stability for a system that loses energy W at the rate 2 x'Hx, and gains it by the power 2 x'Pu.

If E and H = -(A + A')/2 are symmetric positive definite, W = x'Ex and P = B. For a structure, see system/stability.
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
from parric.linalg.solvers.definite import OneMatrix
from parric.linalg.solvers.dissipative import Strips, dissipation_bounds, may_be_dissipative
from parric.linalg.solvers.pencil import Pencil
from parric.riccati.answer import Answer
from parric.riccati.equation import Equation
from parric.riccati.residual import Residual
from parric.system.stability.energy import Energy

# Of the 2 that would do in exact arithmetic.
_ALLOWANCE = 1.8
# |M w| falls short of |M| by this factor, for each of four normal vectors w, with a probability below 1e-8.
_PROBES, _SHORTFALL = 4, 100.0


def proves_stability(equation: Equation, pencil: Pencil, F: Block, answer: Answer | None) -> bool:
    """Collective. `answer` is None unless F is its feedback."""
    answer = answer if answer is not None and answer.semidefinite else None
    if may_be_dissipative(pencil):
        for factored in dissipation_bounds(pencil):
            with suppress(LinearSolveError), factored() as solver:
                if solver.positive_definite and _dominates(solver, equation.B, equation, pencil, F, answer):
                    return True
        return False
    # The transposed system has the same poles, but not the same energy.
    if equation.dual and F.shape[1]:
        return False
    given, scaling = equation.given or equation, equation.scaling.T if equation.dual else equation.scaling
    with suppress(LinearSolveError), Energy(scaling, given.A, given.E, pencil.solves.plan) as energy:
        if energy.positive_definite and not F.shape[1]:
            return True
        if energy.positive_definite and (P := energy.power(equation.B)) is not None:
            return _dominates(energy, P, equation, pencil, F, answer)
    return False


def _dominates(
    solver: OneMatrix | Strips | Energy, P: Block, equation: Equation, pencil: Pencil, F: Block, answer: Answer | None
) -> bool:
    """Whether M(a) and a Res are small enough for some a, relative to the solver's matrix."""
    if not F.shape[1]:
        return True
    rows = equation.rows
    U = side_by_side([P, F, rows.zeros(0) if equation.S is None else equation.S, equation.Ct])
    gram = rows.inner(U, solver.solve(U, tolerance=1e-10))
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
            probes = residual(solver.solve(probes, tolerance=1e-4))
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
