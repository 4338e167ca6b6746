"""The factors of a structure's surrogate, which is proved to lie near it at all frequencies."""

from dataclasses import replace
from functools import partial

import numpy as np

from parric.linalg.blocks.lowrank import EPS
from parric.linalg.ranks import on_root
from parric.linalg.solvers.pencil import Pencil
from parric.problem.build import build_problem
from parric.reduction.factors import Factors, StandIn
from parric.reduction.kinds import kind_of
from parric.reduction.request import Request
from parric.reduction.requirements import equations_of
from parric.reduction.small import SmallSolves, gramian_factors
from parric.system.structure.surrogate import Surrogate

# The bound counts in full, so a tolerance needs no margin.
FIRST_TOL = 1e-5
# A surrogate that is further off is no model of the structure.
_USELESS = 0.1
_DENSE_TOL = 1e-8


class ProjectedFactors:
    """The tolerance is for the bound on G - Gk over the highest peak of G."""

    def __init__(self, surrogate: Surrogate, request: Request) -> None:
        self._surrogate, self._request, self._most_steps = surrogate, request, request.max_steps or np.inf
        # The bound over the space's own estimate.
        self._ratio = 1.0

    def factors(self, tol: float) -> Factors:
        surrogate, comm, gained = self._surrogate, self._surrogate.structure.rows.comm, (np.inf, np.inf)
        while True:
            surrogate.grow(tol / self._ratio, self._most_steps)
            system, left_over, steps = surrogate.system, surrogate.left_over(), surrogate.space.progress.solves
            bound = on_root(comm, lambda: left_over.bound)  # noqa: B023
            accuracy = max(bound / (surrogate.peak or np.inf), EPS)
            gained = (bound, surrogate.estimate) if bound < gained[0] / 2 else gained
            # Rounding errors in the basis leave forces that no step takes away.
            final = surrogate.finished or steps >= self._most_steps or surrogate.estimate < 1e-3 * gained[1]
            if final or accuracy <= tol:
                break
            self._ratio = max(2 * bound / (surrogate.estimate or np.inf), 4 * self._ratio)
        problem, request = build_problem({name: getattr(system, name) for name in "ABCD"}, comm), self._request
        pencil = Pencil(problem.rows, problem.A, None)
        if request.kind == "balanced":
            both = on_root(comm, partial(gramian_factors, system))
            Zo, Zc = (np.asfortranarray(Z[problem.rows.owned]) for Z in both)
        else:
            dense = replace(request, method="auto", max_steps=None)
            small = SmallSolves(system, equations_of(problem, request), dense, pencil).factors(_DENSE_TOL)
            Zo, Zc = small.Zo, small.Zc
        short = accuracy > (tol if steps >= self._most_steps else _USELESS)
        return Factors(
            *(Zo, Zc, accuracy, accuracy, "projection", "proved", steps, max(tol, accuracy), final),
            failure=f"not converged after {steps} steps: the projection may be off by {accuracy:.1e}" * short,
            hidden=bound / kind_of(request).weight(system.feedthrough),
            stand_in=StandIn(system, problem, pencil),
        )
