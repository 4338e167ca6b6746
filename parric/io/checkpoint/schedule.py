"""What the user may choose about checkpoints."""

import os
from dataclasses import dataclass
from numbers import Real
from typing import Any

from parric.errors import InputError

DEFAULT_SECONDS = 60.0


@dataclass(frozen=True)
class Schedule:
    """Checked on construction."""

    checkpoint: Any = None
    checkpoint_every: float | None = None
    time_limit: float | None = None

    def __post_init__(self) -> None:
        if self.checkpoint is not None:
            name = os.fspath(self.checkpoint) if isinstance(self.checkpoint, os.PathLike) else self.checkpoint
            if not isinstance(name, str) or not name or "\0" in name:
                raise InputError(f"checkpoint must be a path; got {self.checkpoint!r}")
        for key in ("checkpoint_every", "time_limit"):
            value = getattr(self, key)
            if value is not None and (isinstance(value, bool) or not isinstance(value, Real) or not float(value) >= 0):
                raise InputError(f"{key} must be a number of seconds, 0 or more; got {value!r}")
        if self.checkpoint_every is not None and self.checkpoint is None:
            raise InputError("checkpoint_every needs a checkpoint file")
