"""Paths in place of matrices."""

import os
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

from parric.arrays import Comm

Function = TypeVar("Function", bound=Callable[..., Any])


def loaded(A: Any, comm: Comm) -> Any:
    """Collective. The problem at a path, and anything else as it is."""
    if not isinstance(A, str | os.PathLike):
        return A
    from parric.io.load import load

    return load(A, comm)


def taking_paths(function: Function) -> Function:
    """Let the first argument, A, be a path."""

    @wraps(function)
    def call(A: Any, *arguments: Any, **options: Any) -> Any:
        return function(loaded(A, options.get("comm")), *arguments, **options)

    return cast(Function, call)
