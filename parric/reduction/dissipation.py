"""How much of the transfer function the residuals of two iterations can hide.

After ADI steps with the residuals Wo Wo' and Wc Wc', G is a function that the factors determine, plus all-pass
multiples of Wo' inv(sE - A) Wc. A small residual does not make that small: a mode may be weakly coupled, and more
weakly damped still. But if E and H = -(A + A')/2 are positive definite, its norm is at most |Wo| |Wc| in the metric
of inv(H).
"""

from functools import partial

import numpy as np

from parric.arrays import Block
from parric.errors import LinearSolveError
from parric.linalg.blocks.tall import spectral_radius
from parric.linalg.ranks import on_root
from parric.linalg.solvers.dissipative import factored_dissipation, may_be_dissipative
from parric.linalg.solvers.pencil import Pencil


class Dissipation:
    """All calls are collective. The pencil keeps the factorization of H."""

    def __init__(self, pencil: Pencil) -> None:
        self._rows, self._solver = pencil.rows, None
        if may_be_dissipative(pencil):
            try:
                solver = factored_dissipation(pencil)
            except LinearSolveError:
                return
            if solver.positive_definite:
                self._solver = pencil.own(solver)
            else:
                solver.destroy()

    @property
    def proved(self) -> bool:
        """Whether E and H are positive definite, which makes the system stable."""
        return self._solver is not None

    def hidden(self, Wo: Block, Wc: Block) -> float | None:
        """A bound on the H-infinity norm of Wo' inv(sE - A) Wc, if there is one."""
        if self._solver is None:
            return None
        if not (Wo.shape[1] and Wc.shape[1]):
            return 0.0
        try:
            grams = [self._rows.inner(W, self._solver.solve(W, tolerance=1e-6)) for W in (Wo, Wc)]
        except LinearSolveError:
            return None
        return float(np.prod([np.sqrt(on_root(self._rows.comm, partial(spectral_radius, gram))) for gram in grams]))
