"""Scalable test models. Each rank builds its own rows, and the matrices do not depend on the number of ranks.

Importing this package does not start MPI.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from parric.arrays import Comm
from parric.errors import InputError
from parric.gallery.board import circuit_board
from parric.gallery.cantilever import cantilever
from parric.gallery.chains import mass_spring, rlc_line
from parric.gallery.convection import convection_diffusion_2d, convection_diffusion_3d
from parric.gallery.delay import MODELS as DELAY_MODELS
from parric.gallery.flow import oseen
from parric.gallery.heat import heat_fem
from parric.gallery.options import typed_options
from parric.linalg.ranks import communicator, together
from parric.problem.model import Problem
from parric.problem.names import suggestion

# A model takes a communicator and typed keyword options with defaults, and does not communicate.
MODELS: dict[str, Callable[..., Problem]] = {
    "convection-diffusion-2d": convection_diffusion_2d,
    "convection-diffusion-3d": convection_diffusion_3d,
    "heat-fem": heat_fem,
    "circuit-board": circuit_board,
    "rlc-line": rlc_line,
    "mass-spring": mass_spring,
    "cantilever": cantilever,
    "oseen": oseen,
    **DELAY_MODELS,
}


def build(name: str, options: Mapping[str, Any] | None = None, comm: Comm = None) -> Problem:
    """Collective. The model called `name`. In the names of its options, "-" and "_" are the same."""
    if not isinstance(name, str) or name not in MODELS:
        raise InputError(f"unknown model {name!r}; {suggestion(str(name), MODELS)}")
    comm = communicator(comm)
    with together(comm):
        try:
            problem = MODELS[name](comm, **typed_options(MODELS[name], options or {}))
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        except MemoryError:
            raise InputError(f"{name}: not enough memory; choose a smaller size or more ranks") from None
    return replace(problem, source=name)
