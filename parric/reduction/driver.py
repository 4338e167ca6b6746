"""A reduction from start to verdict: solve, balance, check, and solve further until the bound is sharp."""

import logging
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import numpy as np

from parric.arrays import Array
from parric.errors import NotConvergedError
from parric.linalg.ranks import breakdowns, on_root
from parric.linalg.solvers.pencil import Pencil
from parric.problem.build import build_problem
from parric.problem.model import Problem
from parric.reduction.accuracy import FINEST_TOL, FIRST_TOL, UNGUARDED_TOL, needed_after, needed_tol, noise
from parric.reduction.balancing import Balancing
from parric.reduction.error_estimate import FullModel, compared_reference
from parric.reduction.factors import SeparateSolves, Source
from parric.reduction.kinds import Balanced, kind_of
from parric.reduction.lockstep import Lockstep
from parric.reduction.model import ReducedModel
from parric.reduction.request import Request
from parric.reduction.requirements import equations_of, in_both_units
from parric.reduction.small import SMALL, SmallSolves, feedthrough, too_stiff
from parric.reduction.stored import Named, Stored
from parric.reduction.truncation import Candidate, Truncation
from parric.riccati.dispatch import choose_method
from parric.system.balancing import scaling_of
from parric.system.dense import gathered, whole_system
from parric.system.scaling import per_second

log = logging.getLogger(__name__)


def reduce_problem(problem: Problem, request: Request, stored: Sequence[Named] = ()) -> ReducedModel:
    """Collective. `problem` has no weights. A NotConvergedError may carry the model that was reached."""
    comm, kind, given = problem.rows.comm, kind_of(request), problem
    scaling = scaling_of(problem, feedback=request.kind == "lqg")
    problem = scaling.problem(problem)
    with scaling.speaking(), breakdowns(), ExitStack() as stack:

        def pencil_of(system: Problem) -> Pencil:
            choices = request.linear_solver, request.group_size
            return stack.enter_context(Pencil(system.rows, system.A, system.E, *choices))

        equations = in_both_units(equations_of(problem, request), equations_of(given, request), scaling)
        pencil, small = pencil_of(problem), problem.n <= SMALL
        pencil.require_regular_E(problem.source)
        full = partial(FullModel, problem, pencil, small, request.samples)
        source: Source
        states, whole = np.ones(problem.rows.count), None
        if small and not stored and request.method not in ("cfqadi", "eba"):
            whole = on_root(comm, partial(whole_system, problem, gathered(problem)))
        stiff = whole is not None and request.method == "auto" and on_root(comm, partial(too_stiff, whole))
        if stored:
            source = Stored(stored, equations, request, pencil)
        elif whole is not None and not stiff:
            problem = build_problem({name: getattr(whole, name) for name in "ABCD"}, comm)
            pencil, states = pencil_of(problem), whole.source.states[problem.rows.owned]
            source = SmallSolves(whole, equations_of(problem, request), request, pencil)
        else:
            methods = {request.method}
            if request.method == "auto" and not stiff:
                methods = {choose_method(equation, request.options(FIRST_TOL), pencil)[0] for equation in equations}
            together = request.method in ("auto", "cfqadi") and "dense" not in methods
            source = (Lockstep if together else SeparateSolves)(equations, request, pencil)
        most = UNGUARDED_TOL if scaling.rough else np.inf
        balancing, candidate = _refined(problem, pencil, request, kind, source, full(states), most)
        return _verdict(problem, request, kind, balancing, candidate)


def _refined(
    problem: Problem, pencil: Pencil, request: Request, kind: Balanced, source: Source, full: FullModel, most: float
) -> tuple[Balancing, Candidate]:
    """`most` is the largest residual to settle for."""
    tol, comm = request.tol or FIRST_TOL, problem.rows.comm
    while True:
        balancing = Balancing(problem, pencil, source.factors(tol))
        factors = balancing.factors
        final = factors.final or request.tol is not None or min(tol, factors.accuracy) <= FINEST_TOL
        needed = min(comm.bcast(needed_tol(request, kind, balancing, float(abs(feedthrough(problem)).max()))), most)
        if final or factors.accuracy <= needed:
            candidate = _truncated(problem, request, kind, balancing, full)
            needed = comm.bcast(needed_after(candidate, factors.accuracy))
            if final or factors.accuracy <= needed:
                return balancing, candidate
        # Values that are not resolved yet say little about the tolerance that they need.
        tol = float(f"{max(needed / 3, 1e-5 * min(factors.accuracy, tol), FINEST_TOL):.0e}")
        log.info("the model needs more accurate factors: going on to a residual of %.0e", tol)


def _truncated(problem: Problem, request: Request, kind: Balanced, balancing: Balancing, full: FullModel) -> Candidate:
    comm, values, reference = problem.rows.comm, balancing.values, balancing.reference
    on_rank_0: list[Truncation] = []

    def prepare() -> tuple[Array, Array, Array]:
        truncation = Truncation(request, kind, values, reference, compared_reference(kind, balancing), noise(balancing))
        on_rank_0.append(truncation)
        return truncation.fine.frequency, truncation.expected_errors(), truncation.sensitivity.frequencies

    samples = full.samples(kind, balancing, *on_root(comm, prepare))
    return on_root(comm, lambda: on_rank_0[0].best(samples, everywhere=full.small))


def _verdict(problem: Problem, request: Request, kind: Balanced, balancing: Balancing, best: Candidate) -> ReducedModel:
    factors, system = balancing.factors, best.system
    model = ReducedModel(
        per_second(system.A),
        np.sqrt(per_second(1.0)) * system.B,
        np.sqrt(per_second(1.0)) * system.C,
        system.D,
        singular_values=balancing.values if len(balancing.values) else np.zeros(1),
        error_bound=best.bound,
        error_bound_of=kind.bounded,
        allowance=best.allowance,
        kind=request.kind,
        converged=not (factors.failure or best.faults),
        stable=best.checks["stable"],
        passive=best.checks.get("passive"),
        contractive=best.checks.get("contractive"),
        gamma=request.level if request.kind == "bounded-real" else None,
        measured=replace(best.measured, frequency=per_second(best.measured.frequency)),
        response=replace(best.response, frequency=per_second(best.response.frequency)),
        resolved=balancing.resolved,
        full_order=problem.n,
        comm=problem.rows.comm,
        **{name: getattr(factors, name) for name in ("method", "tol", "residual", "stability", "steps")},
    )
    inexact = factors.tol is not None and factors.accuracy > 1e-12
    limit = f"factors with a residual of {factors.accuracy:.1e}" if inexact else "rounding errors"
    if factors.failure:
        raise NotConvergedError(factors.failure, replace(model, error_bound=np.inf, allowance=np.inf))
    if best.faults:
        raise NotConvergedError(
            f"the model of order {system.n}, with the error bound {best.bound:.2e}, is not "
            f"{' and not '.join(best.faults)}; {limit} allow no better one",
            model,
        )
    if request.order is not None and system.n < request.order:
        if system.n < balancing.resolved:
            reason = f"the orders up to {min(request.order, balancing.resolved)} above it fail their checks"
        else:
            reason = f"{limit} leave only {balancing.resolved} of the singular values above the noise"
        log.warning("the model has order %d, not %d: %s", system.n, request.order, reason)
    return model
