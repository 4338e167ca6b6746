"""A solve over a finite horizon, from the equation to the gains in the user's units. All calls are collective."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from parric.arrays import Array
from parric.errors import InputError, NoAnswerError, NotConvergedError
from parric.linalg.blocks.tall import times
from parric.linalg.profile import phase
from parric.linalg.ranks import on_root
from parric.linalg.solvers.pencil import Pencil
from parric.riccati.choice import dense_reason
from parric.riccati.dense.factored import signed_factor
from parric.riccati.dense.storage import cholesky_factor
from parric.riccati.driver import Stop, iterate
from parric.riccati.equation import Equation
from parric.riccati.gains import Gains
from parric.riccati.horizon.iteration import EscapeError, Galerkin, Reached
from parric.riccati.horizon.space import RationalSpace
from parric.riccati.options import LOW_RANK_METHODS, Options
from parric.riccati.resuming import add_context, in_same_units
from parric.riccati.solution import Solution, factor_fields
from parric.system.keeping import History, Keeper, Snapshot, State

log = logging.getLogger(__name__)

_DEFAULT_SPANS = 20
# A time in seconds may miss a whole number of samples by this part of itself.
_WHOLE = 1e-9


def takes_whole_space(equation: Equation, options: Options, pencil: Pencil) -> bool:
    if pencil.finite is not None or options.method in LOW_RANK_METHODS:
        return False
    return options.method != "auto" or bool(dense_reason(equation, pencil.order))


def times_to_go(options: Options, dt: float) -> tuple[Array, Array]:
    """Not collective. Those that are asked for, and the same with the horizon behind them, in samples if there are."""
    assert options.horizon is not None
    asked = np.linspace(0, options.horizon, _DEFAULT_SPANS + 1) if options.times is None else np.array(options.times)
    every = np.append(asked, options.horizon)
    if not dt:
        return asked, every
    samples = every / abs(dt)
    wrong = (abs(samples - np.round(samples)) > _WHOLE * samples)[-1 if options.times is None else 0 :]
    if wrong.any():
        value = every[-len(wrong) :][wrong][-1]
        raise InputError(f"the time {value:g} is no whole number of samples" + f" of {dt:g}" * (dt > 0))
    if options.times is None:
        samples = np.append(np.unique(np.round(samples)), samples[-1])
        asked = samples[:-1] * abs(dt)
    return asked, np.round(samples)


def solve_over_horizon(equation: Equation, options: Options, pencil: Pencil, keeper: Keeper | None) -> Solution:
    """`pencil` holds the equation's A and E."""
    asked, every = times_to_go(options, equation.dt)
    scaling, stored = equation.scaling, keeper.resume() if keeper else None
    # A space serves any horizon, times and tolerance.
    usable = stored is not None and in_same_units(scaling, stored.state)
    history, attempt = (stored.history, stored.attempt + (not usable)) if stored else (History(), 0)
    whole = not usable and takes_whole_space(equation, options, pencil)
    with phase("set-up"):
        oriented = pencil if equation.dual else pencil.T
        space = RationalSpace(equation, oriented, options, whole, stored.state if stored and usable else None)

    def snapshot() -> Snapshot:
        space.add_to(state := State())
        add_context(state, scaling, None)
        return Snapshot(Galerkin.name, attempt, history, state)

    iteration: Any = Galerkin(space, every * scaling.rate, options.tol)
    failure: NoAnswerError | None = None
    try:
        limit = options.max_steps or len(history) + iteration.default_max_steps
        if space.width < pencil.order:
            stop = iterate(iteration, options.tol, history, limit, keeper=keeper, snapshot=snapshot)
            failure = None if stop is Stop.TARGET else NotConvergedError(f"not converged after {len(history)} steps")
        if keeper is not None and len(history):
            keeper.finish(snapshot)
    except EscapeError:
        raise
    except NoAnswerError as error:
        failure = error
    try:
        reached = iteration.reached or iteration.result()[0]
    except EscapeError as error:
        raise failure or error from None
    if failure is not None or reached.excess > 1:
        state = f"the residual is {reached.residuals.max():.2e}, above the tolerance {options.tol:g}"
        failure = NotConvergedError(f"{failure or 'rounding allows no less'}: {state}")
    elif reached.doubt > max(100 * options.tol, 1e-6):
        failure = NotConvergedError(f"rounding errors change the solution by {reached.doubt:.1e} over this horizon")
    elif reached.residuals.max() > options.tol:
        log.warning("rounding errors hold the residual at %.1e, above the tolerance", reached.residuals.max())
    solution = replace(_solution(space, options, reached, asked), converged=failure is None, history=history)
    if failure is not None:
        raise failure.carrying(solution)
    return solution


@phase("compression")
def _solution(space: RationalSpace, options: Options, reached: Reached, asked: Array) -> Solution:
    equation, rows, scaling = space.equation, space.rows, space.equation.scaling
    fields: dict[str, Any] = {
        "horizon": options.horizon,
        "times": asked,
        "gamma": equation.gamma,
        "matrices": equation.matrices,
    }
    if not options.feedback_only:
        Y = reached.Y
        factor, definite = on_root(rows.comm, lambda: (cholesky_factor(Y) or signed_factor(Y), space.flow().definite))
        kept = (factor.signs > 0) | (not definite)
        L = times(space.basis.V, factor.L[:, kept])
        L *= scaling.factor_units
        fields |= factor_fields(L, factor.signs[kept])
    if equation.has_feedback and "G" not in equation.matrices:
        basis = space.gain_basis()
        fields |= {"K": reached.gains[-1] @ basis.T, "_gains": Gains(basis, reached.gains[:-1])}
    residual, scaled = map(float, reached.residuals[[0, -1]])
    labels = equation.kind, equation.dual, Galerkin.name
    return Solution(
        rows, *labels, True, residual, "unchecked", options.tol, History(), scaled_residual=scaled, **fields
    )
