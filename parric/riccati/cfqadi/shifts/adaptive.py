"""The default shifts: planned from the residual Hamiltonian, projected on the latest solutions."""

import numpy as np

from parric.arrays import Array, Block
from parric.linalg.blocks.tall import times
from parric.linalg.profile import phase
from parric.linalg.ranks import on_root
from parric.linalg.solvers.costs import ADI
from parric.linalg.spectra.shifts import Costs, Spectrum, damping, needs, plan
from parric.riccati.cfqadi.shifts.projection import power_directions, projected_spectrum
from parric.riccati.cfqadi.shifts.recent import recent_columns
from parric.riccati.defect import Defect

_SUBSPACE = 48
# A run that takes more steps than this has many separate modes, and needs a larger subspace to tell them apart.
_EASY_STEPS = 50
_LARGEST_SUBSPACE = 360
_SHORT_BLOCK = 2000
_SUBSPACE_ENTRIES_PER_RANK = 1 << 23
# In an easy run, a few random combinations of the residual's columns show where it lies.
_RANDOM_DIRECTIONS = 2
# Later each mode counts, and of a wider residual the leading directions stand for all.
_DIRECTIONS = 8
# Shifts that were kept are given up once a step leaves more than this of the residual.
_SLOW = 0.8


class AdaptiveShifts:
    def __init__(self, defect: Defect) -> None:
        self._defect, self._rows = defect, defect.pencil.rows
        self._recent = recent_columns(defect.pencil, defect.B, _SUBSPACE)
        self._directions: Array | None = None
        self._held: list[complex] = []
        self._steps = self._uses_left = self._times_kept = self._columns_since_projection = 0
        self._spectrum: Spectrum | None = None
        self._need, self._residual = np.zeros(1), np.inf

    @property
    def _capacity(self) -> int:
        affordable = min(_SUBSPACE_ENTRIES_PER_RANK * self._rows.comm.size // self._rows.n, _LARGEST_SUBSPACE)
        growth = min(self._defect.residual.width, _DIRECTIONS) * (self._steps - _EASY_STEPS)
        # On tall blocks a projection costs as much as many steps, so there it grows more slowly.
        pace = min(max(_SHORT_BLOCK / self._rows.n, 0.1), 1.0)
        return max(_SUBSPACE, min(_SUBSPACE + int(pace * growth), affordable))

    @phase("shifts")
    def next_shifts(self, W: Block, F: Block, residual: float, target: float) -> list[complex]:
        self._directions = self._choose_directions(W)
        slow, self._residual = self._residual > residual > _SLOW * self._residual, residual
        if slow and self._easy and self._times_kept:
            # Their own solutions hide from the projection what these shifts leave.
            self._held, self._uses_left = [], 0
        if self._uses_left <= 0:
            # In a long run, a projection serves until a good part of its subspace has changed.
            outdated = self._easy or self._columns_since_projection >= 0.3 * self._capacity
            if self._spectrum is None or outdated or self._need.max() <= 0:
                self._spectrum = self._project(W, F)
                self._need, self._columns_since_projection = needs(self._spectrum, residual / target), 0
            pencil, spectrum = self._defect.pencil, self._spectrum
            solver = pencil.solves.plan
            # In a short run, more shifts at once take as many rounds; the other groups share the columns.
            slots = min(pencil.simultaneous_shifts, ADI.shifts) if self._easy else pencil.simultaneous_shifts
            costs = Costs(solver.factor_cost, slots, solver.iterative)
            held = self._held
            self._held, uses = on_root(self._rows.comm, lambda: plan(spectrum, self._need, held, costs))
            # Shifts that keep winning are reviewed less and less often.
            self._times_kept = self._times_kept + 1 if self._held == held else 0
            self._uses_left = max(uses, min(self._times_kept, 1 + int(costs.factorization)))
            gain = on_root(self._rows.comm, lambda: damping(np.array(self._held), spectrum).sum(axis=0))
            self._need = self._need - self._uses_left * gain
        self._uses_left -= 1
        return self._held

    @property
    def _easy(self) -> bool:
        return self._steps <= _EASY_STEPS

    def _choose_directions(self, W: Block) -> Array | None:
        width = W.shape[1]
        if self._easy and width > _RANDOM_DIRECTIONS:
            return np.random.default_rng(1).standard_normal((width, _RANDOM_DIRECTIONS))
        if width <= _DIRECTIONS:
            return None
        gram = self._rows.inner(W, W)
        return on_root(self._rows.comm, lambda: np.linalg.eigh(gram)[1][:, -_DIRECTIONS:])

    def _project(self, W: Block, F: Block) -> Spectrum:
        recent, first = self._recent, not self._recent.block.shape[1]
        if first:
            recent.add(power_directions(self._defect, W @ np.ones((W.shape[1], 1)), 6), self._capacity)
        # Solutions lie near their shifts, and can miss the part of the residual that those left alone.
        if first or self._easy:
            seen = W if self._directions is None else times(W, self._directions)
            recent.add(self._defect.pencil.as_states(seen), self._capacity)
        return projected_spectrum(self._defect, W, F, self._directions, recent)

    @phase("shifts")
    def observe(self, L: Block) -> None:
        steps = L.shape[1] // self._defect.residual.width
        self._steps += steps
        columns = L if self._directions is None else times(L, np.kron(np.eye(steps), self._directions))
        self._recent.add(columns, self._capacity)
        self._columns_since_projection += columns.shape[1]

    def recall(self, steps: int, L: Block) -> None:
        self._steps = steps
        self._recent.add(L, self._capacity)
