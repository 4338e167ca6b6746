"""The errors that parric raises. A collective call raises the same one on every rank."""

import copy
from typing import Any, Self


class ParricError(Exception):
    """Base of all errors with a message meant for the user."""

    exit_code = 1


class InputError(ParricError, ValueError):
    """Bad usage or bad input."""

    exit_code = 2


class SingularMassError(InputError):
    """E is singular, where a regular one was assumed."""


class NoAnswerError(ParricError):
    """The input is well formed, but no answer was found. `result` holds what was reached, if anything."""

    exit_code = 3

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result

    def carrying(self, result: Any) -> Self:
        """The same error with another result."""
        error = copy.copy(self)
        error.result = result
        return error


class NotConvergedError(NoAnswerError):
    """The iteration ended above the tolerance."""


class NoStabilizingSolutionError(NoAnswerError):
    """The equation has no solution with a stable closed loop."""


class UnstableSystemError(NoAnswerError):
    """The task needs a stable system."""


class FixedModeError(NoStabilizingSolutionError):
    """No feedback moves a mode that is not stable. `eigenvalue` is its text."""

    def __init__(self, message: str, result: Any = None, eigenvalue: str = "") -> None:
        super().__init__(message, result)
        self.eigenvalue = eigenvalue

    @classmethod
    def of(cls, eigenvalue: str) -> Self:
        return cls(f"the system is not stabilizable: no input reaches its eigenvalue {eigenvalue}", None, eigenvalue)


class NoGramianError(FixedModeError, UnstableSystemError):
    """The same where there is no feedback at all."""


class BreakdownError(NotConvergedError):
    """LAPACK or PETSc failed on what an iteration gave it."""


class LinearSolveError(NoAnswerError):
    """A factorization failed, or a linear solve stayed inaccurate."""


class StoppedError(ParricError):
    """A signal or a time limit stopped the run after a checkpoint was written."""

    exit_code = 75
