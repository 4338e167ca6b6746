"""The bound on the error in X of Heyouni and Jbilou's Theorem 3.2, with sep estimated.

Let N be the closed loop of the computed X, and g the 2-norm of its residual. With E, the theorem holds for sep the
least ratio of the 2-norms of N'YE + E'YN and Y, and for eta = |E|^2 |B inv(R) B'|:

    |X - exact X| <= 2 g / (sep + sqrt(sep^2 - 4 g eta))       if 4 g eta < sep^2.

For a stable N, 1 / sep is the norm of the H with N'HE + E'HN + I = 0 (Hewer and Kenney). H has no low rank, but v'Hv is
the trace of the P with NPE' + EPN' + vv' = 0, which has. So the estimate alternates between two low-rank equations: P
for the best v so far, and H with I replaced by the projector on P's leading eigenvectors, which gives a better v.
It approaches the norm of H from below, so the bound is an estimate too.
"""

import logging
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from parric.arrays import Block
from parric.errors import NoAnswerError, NotConvergedError
from parric.linalg.blocks.lowrank import LowRank, zero
from parric.linalg.blocks.operator import row_sums
from parric.linalg.blocks.tall import symmetric_norm, times
from parric.linalg.ranks import on_root
from parric.linalg.solvers.pencil import Pencil
from parric.riccati.answer import Answer, factor_of, measured
from parric.riccati.cfqadi.iteration import Cfqadi
from parric.riccati.defect import Defect, defect_at_zero
from parric.riccati.equation import Equation
from parric.riccati.options import Options
from parric.riccati.solution import Solution
from parric.riccati.thin import with_thin_terms
from parric.riccati.units import in_solver_units, with_scaling
from parric.system.scaling import Scaling

log = logging.getLogger(__name__)

# The residual left of a unit vector, or of each mode's share in a random one.
_RESIDUAL = 1e-4
_MOST_STEPS = 1000
_MOST_DIRECTIONS = 8
_MOST_ROUNDS = 8
_SETTLED = 1.01


def with_error_bound(equation: Equation, options: Options, pencil: Pencil, solution: Solution) -> Solution:
    """Collective. The solution is in the user's units, and so are the bound and sep."""
    given, scaling = equation.given or equation, equation.scaling
    if scaling.pinned_pole:
        free = 1.0 - scaling.pinned
        given = with_scaling(given, Scaling(given.rows, free, free, pinned_pole=scaling.rate * scaling.pinned_pole))
    given = with_thin_terms(given)
    with ExitStack() as stack:
        if equation.given is not None:
            pencil = stack.enter_context(
                Pencil(given.rows, given.A, given.E, options.linear_solver, options.group_size)
            )
            stack.enter_context(given.scaling.speaking())
        defect, X = defect_at_zero(given, pencil), factor_of(in_solver_units(given, solution))
        assert X is not None
        bound, sep = _error_bound(given, defect, measured(given, defect, X), options)
    return replace(solution, error_bound=bound, sep_estimate=sep)


def _error_bound(
    equation: Equation, defect: Defect, answer: Answer, options: Options
) -> tuple[float | None, float | None]:
    """The bound on the 2-norm of the error, and the estimate of sep. What is None comes with a warning."""
    try:
        sep = estimate_sep(defect.pencil, answer.F, equation.B)
    except NoAnswerError as error:
        log.warning("no error bound, since sep could not be estimated: %s", error)
        return None, None
    residual = answer.residual_norm
    eta = _mass_norm_squared(defect.pencil) * symmetric_norm(equation.rows, [equation.B], defect.R_inverse)
    ratio = 4 * residual * eta / sep**2
    if not ratio < 1:
        log.warning(
            "no error bound: with sep estimated at %.2e, the residual is too large; a tolerance below %.0e may do",
            sep,
            min(answer.residual, options.tol) / ratio / 2,
        )
        return None, sep
    return float(2 * residual / (sep * (1 + np.sqrt(1 - ratio)))), sep


def estimate_sep(pencil: Pencil, F: Block, B: Block) -> float:
    """Collective. For the stable N = A - BF'; `pencil` is (A', E')."""
    rows, norm = pencil.rows, 0.0
    directions = rows.random(2, seed=13)
    for _ in range(_MOST_ROUNDS):
        best = _gramian(pencil, F, B, directions)[1][:, :1]
        trace, directions = _gramian(pencil.T, B, F, best)
        previous, norm = norm, max(norm, trace)
        if norm <= _SETTLED * previous:
            break
    return 1 / norm


def _gramian(pencil: Pencil, F: Block, B: Block, W: Block) -> tuple[float, Block]:
    """The trace and the leading eigenvectors of the Y with N'YE + E'YN + WW' = 0."""
    rows, m = pencil.rows, B.shape[1]
    defect = Defect(pencil, B, np.zeros((m, m)), zero(rows), F, LowRank(W, np.ones(W.shape[1])), rows.norm(W) ** 2)
    iteration, steps, target = Cfqadi(defect, Options()), 0, _RESIDUAL / max(defect.scale, 1.0)
    while iteration.residual > target:
        if steps >= _MOST_STEPS:
            raise NotConvergedError(f"a Lyapunov equation of the closed loop is not solved after {steps} steps")
        steps += len(iteration.step(target, _MOST_STEPS - steps))
    Y = iteration.solution()
    assert Y is not None
    gram = rows.inner(Y.L, Y.L)
    values, vectors = on_root(rows.comm, lambda: np.linalg.eigh(gram))
    values, vectors = values[::-1], vectors[:, ::-1]
    leading = min(int((values > 1e-3 * values[0]).sum()), _MOST_DIRECTIONS)
    return float(values.sum()), times(Y.L, vectors[:, :leading] / np.sqrt(values[:leading]))


def _mass_norm_squared(pencil: Pencil) -> float:
    """A bound on it: the largest row sum of |E|'|E|."""
    rows, part = pencil.rows, pencil.E.part
    if part is None:
        return 1.0
    return rows.max(pencil.E.magnitudes.apply(row_sums(part)[:, None], transposed=True).max(initial=0.0))
