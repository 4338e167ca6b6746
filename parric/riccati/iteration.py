"""What the driver asks of an iterative method, and of whatever keeps its checkpoints."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

from parric.arrays import Array, Block
from parric.linalg.blocks.lowrank import LowRank
from parric.linalg.blocks.rows import Rows
from parric.riccati.solution import History


@dataclass
class State:
    """All that a method needs to go on, on any number of ranks. The arrays are views, valid until the next step."""

    # Blocks that only ever gain columns, so that a checkpoint writes the new ones alone.
    growing: dict[str, Block] = field(default_factory=dict)
    # Blocks that change in each step.
    changing: dict[str, Block] = field(default_factory=dict)
    # Arrays that are the same on all ranks.
    small: dict[str, Array] = field(default_factory=dict)


class Iteration(Protocol):
    """A method at work on a Defect, built as `Method(defect, options, state or None)`. All calls are collective."""

    name: str
    # The method's own estimate of the residual's 2-norm over `defect.scale`; the same on all ranks.
    residual: float
    # When the user sets no limit.
    default_max_steps: int
    # So many steps without halving the residual count as a stall.
    patience: int

    def step(self, target: float, steps_left: int) -> list[complex]:
        """Advance towards the relative residual `target`. Returns the shift of each step taken, at least one.

        Raises NoAnswerError if it cannot go on, and is then still in its last good state.
        """

    def solution(self) -> LowRank | None:
        """X, with X0, uncompressed; the columns may be the method's own. None from CFQADI with feedback-only."""

    def best(self) -> tuple[LowRank | None, float]:
        """The same for the iterate with the least residual so far, and that residual."""

    def state(self) -> State: ...

    @staticmethod
    def stored_solution(rows: Rows, state: State) -> LowRank | None:
        """What a state adds to X0."""


@dataclass
class Snapshot:
    """A run between two steps."""

    method: str
    # Counts the fresh starts within a run. Growing blocks begin anew when it changes.
    attempt: int
    history: History
    state: State


class Keeper(Protocol):
    """Checkpoints and stop requests. All calls are collective."""

    def resume(self) -> Snapshot | None:
        """The snapshot to go on from, if there is one."""

    def after_step(self, snapshot: Callable[[], Snapshot] | None) -> None:
        """Save if it is time to, and raise StoppedError on request. None stands for work that cannot be saved."""

    def finish(self, snapshot: Callable[[], Snapshot]) -> None:
        """Save the state at which an iteration met its target or its step limit."""
