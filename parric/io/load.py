"""Reading a problem from files."""

import os

import numpy as np
import scipy.io

from parric.arrays import Comm
from parric.problem.build import build_problem
from parric.problem.model import Problem
from parric.problem.names import is_known


def load(path: str | os.PathLike[str], comm: Comm = None) -> Problem:
    """Collective. Read a problem."""
    from dataclasses import replace

    path = os.fspath(path)
    found = dict(np.load(path)) if path.endswith(".npz") else scipy.io.loadmat(path)
    ignored = ("R", "S") if "hsv" in found else ()
    matrices = {name: value for name, value in found.items() if is_known(name) and name not in ignored}
    return replace(build_problem(matrices, comm, path), files=(path,))
