"""A proof of stability for dissipative systems: E and H = -(A + A')/2 symmetric positive definite.

For a >= 0 and X >= 0, the energy x'(E + a E'XE)x of the closed loop changes at the rate x'(-2H + M(a) + a Res)x, with

    M(a) = -BF' - FB' + a (SF' + FS' - C'QC - FRF')

of low rank and Res the residual. So the loop is stable if, relative to H, M(a) and a Res together stay below 2.
A positive definite matrix that is at most H serves as well.
"""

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
from parric.riccati.equation import Equation

# Of the 2 that would do in exact arithmetic.
_ALLOWANCE = 1.8
# |M w| falls short of |M| by this factor, for each of four normal vectors w, with a probability below 1e-8.
_PROBES, _SHORTFALL = 4, 100.0


def proves_stability(equation: Equation, pencil: Pencil, F: Block, residual_norm: float | None) -> bool:
    """Collective. `residual_norm` is None unless F is the feedback of a positive semidefinite X."""
    if not may_be_dissipative(pencil):
        return False
    for factored in dissipation_bounds(pencil):
        with suppress(LinearSolveError), factored() as solver:
            if solver.positive_definite and _dominates(solver, equation, F, residual_norm):
                return True
    return False


def _dominates(solver: OneMatrix | Strips, equation: Equation, F: Block, residual_norm: float | None) -> bool:
    """Whether M(a) and a Res are small enough for some a, relative to the solver's matrix."""
    if not F.shape[1]:
        return True
    rows = equation.rows
    U = side_by_side([equation.B, F, rows.zeros(0) if equation.S is None else equation.S, equation.Ct])
    gram = rows.inner(U, solver.solve(U, tolerance=1e-10))
    weight, used = on_root(rows.comm, partial(_least_weight, equation, gram))
    if weight == 0:
        return True
    if residual_norm is None or not np.isfinite(weight):
        return False
    probes = rows.random(_PROBES, seed=13)
    for power in range(1, 4):
        probes = solver.solve(probes, tolerance=1e-4)
        largest = np.sqrt(rows.sum((probes**2).sum(axis=0)).max())
        if used + weight * residual_norm * (_SHORTFALL * largest) ** (1 / power) < _ALLOWANCE:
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
