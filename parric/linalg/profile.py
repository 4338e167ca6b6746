"""Time by phase, kept only inside `profiling()`."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from parric.linalg.runtime import petsc

PHASES = (
    "read",
    "set-up",
    "factorizations",
    "solves",
    "exchange",
    "updates",
    "shifts",
    "orthogonalization",
    "dense solver",
    "compression",
    "residual",
    "stability",
    "checkpoints",
    "write",
    "other",
)


@dataclass
class Profile:
    """Seconds on this rank in each phase, without the phases nested in it."""

    stages: dict[str, Any]
    seconds: dict[str, float] = field(default_factory=dict)
    current: str = "other"
    since: float = field(default_factory=time.perf_counter)

    def switch(self, name: str) -> str:
        now = time.perf_counter()
        self.seconds[self.current] = self.seconds.get(self.current, 0.0) + now - self.since
        previous, self.current, self.since = self.current, name, now
        return previous

    def ranked(self) -> list[tuple[str, float]]:
        return sorted(self.seconds.items(), key=lambda item: -item[1])


_active: ContextVar[Profile | None] = ContextVar("profile", default=None)


@contextmanager
def profiling() -> Iterator[Profile]:
    # PETSc's log needs the same stages on every rank, also where a rank never enters one.
    profile = Profile({name: petsc().Log.Stage(name) for name in PHASES})
    token = _active.set(profile)
    try:
        yield profile
    finally:
        profile.switch("other")
        _active.reset(token)


@contextmanager
def phase(name: str) -> Iterator[None]:
    """Book the body, or the decorated function, under one of `PHASES`."""
    profile = _active.get()
    if profile is None:
        yield
        return
    previous = profile.switch(name)
    profile.stages[name].push()
    try:
        yield
    finally:
        profile.stages[name].pop()
        profile.switch(previous)
