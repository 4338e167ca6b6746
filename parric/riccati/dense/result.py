"""What a dense solve gives back."""

import time
from dataclasses import dataclass, field
from typing import NamedTuple

from parric.arrays import Array


class DenseStep(NamedTuple):
    # `qadi` for the first cycle of shifts and for each squaring, `sign` or `newton`.
    kind: str
    # The relative change that the step made.
    change: float
    # The first shift of QADI, and 0 for the other kinds.
    shift: complex
    # Since the start of the solve.
    seconds: float


@dataclass(frozen=True, eq=False)
class DenseSolution:
    X: Array
    # The Frobenius norm of the left-hand side over the sum of those of its four terms.
    backward_error: float
    # `proved`, `checked`, `marginal`, `unstable` or `unchecked`.
    stability: str
    # None in a lean solve and for a partial result; infinite for a marginal solution.
    condition: float | None
    method: str
    history: tuple[DenseStep, ...]

    @property
    def steps(self) -> int:
        return len(self.history)


@dataclass
class StepLog:
    """The steps of all attempts in one solve, which share one limit."""

    limit: int | None = None
    steps: list[DenseStep] = field(default_factory=list)
    start: float = field(default_factory=time.perf_counter)

    @property
    def exhausted(self) -> bool:
        return self.limit is not None and len(self.steps) >= self.limit

    def add(self, kind: str, change: float, shift: complex = 0.0) -> None:
        self.steps.append(DenseStep(kind, change, shift, time.perf_counter() - self.start))
