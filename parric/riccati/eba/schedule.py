"""At which steps the projected equation is solved. It depends on counts, never on clocks, so that runs repeat."""

from dataclasses import astuple, dataclass

import numpy as np

from parric.arrays import Array


@dataclass
class Schedule:
    steps: float = 0
    next_solve: float = 1
    # The step and the residual of the last projected solution.
    solved_at: float = 0
    residual: float = 1.0

    @property
    def due(self) -> bool:
        return self.steps >= self.next_solve

    def solved(self, residual: float, target: float, order: int, block_entries: int) -> None:
        """Wait for a share of the steps that the last rate predicts, so that the first good step is seldom missed."""
        remaining = np.inf
        if 0 < residual < self.residual:
            remaining = (self.steps - self.solved_at) * np.log(target / residual) / np.log(residual / self.residual)
        # In units of 0.1 microseconds; only the ratio counts.
        dense_cost, step_cost = 3e4 + 10 * order**2 + 0.04 * order**3, block_entries * (2 + 0.02 * order)
        wait = 1 if dense_cost < 0.1 * step_cost else int(min(0.6 * remaining, 1 + self.steps / 2))
        self.solved_at, self.residual, self.next_solve = self.steps, residual, self.steps + max(wait, 1)

    def failed(self) -> None:
        self.next_solve = self.steps + 1 + self.steps // 4

    def as_array(self) -> Array:
        return np.array(astuple(self), float)
