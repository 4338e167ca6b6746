"""When the projected equation is solved and when the pole moves. Counts decide, never clocks, so that runs repeat."""

from dataclasses import astuple, dataclass

import numpy as np

from parric.arrays import Array

# A pole serves at least so many steps: moving it more often saves next to none.
_LEAST_USES = 3


@dataclass
class Schedule:
    steps: float = 0
    next_solve: float = 1
    moved_at: float = 0
    # The step and the residual of the last projected solution, and the step at which its rate meets the target.
    solved_at: float = 0
    residual: float = 1.0
    predicted_end: float = np.inf

    @property
    def solve_is_due(self) -> bool:
        return self.steps >= self.next_solve

    def move_is_due(self, factor_cost: float) -> bool:
        """`factor_cost` is in steps. The first pole is a guess, and goes sooner; none goes when the end is near."""
        uses = max(_LEAST_USES, factor_cost * (2 if self.moved_at else 1), self.steps / 8)
        return self.steps - self.moved_at >= uses and self.predicted_end - self.steps > 1.5 * factor_cost

    def moved(self) -> None:
        """A new pole converges faster than the last rate predicts."""
        self.moved_at, self.next_solve = self.steps, min(self.next_solve, self.steps + _LEAST_USES - 1)

    def solved(self, residual: float, target: float, order: int, block_entries: int) -> None:
        """Wait for a share of the predicted steps, so that the first one to meet the target is seldom missed."""
        remaining = np.inf
        if 0 < residual < self.residual:
            remaining = (self.steps - self.solved_at) * np.log(target / residual) / np.log(residual / self.residual)
        # In units of 0.1 microseconds; only the ratio counts.
        dense_cost, step_cost = 3e4 + 10 * order**2 + 0.04 * order**3, block_entries * (2 + 0.02 * order)
        wait = 1 if dense_cost < 0.1 * step_cost else max(int(min(0.6 * remaining, 1 + self.steps / 2)), 1)
        self.solved_at, self.residual = self.steps, residual
        self.next_solve, self.predicted_end = self.steps + wait, self.steps + remaining

    def failed(self) -> None:
        self.next_solve, self.predicted_end = self.steps + 1 + self.steps // 4, np.inf

    def as_array(self) -> Array:
        return np.array(astuple(self), float)
