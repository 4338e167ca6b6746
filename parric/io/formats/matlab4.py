"""MATLAB files of version 4, through SciPy."""

import struct
from functools import partial

import scipy.io

from parric.io.formats.variables import Variable


def has_signature(head: bytes) -> bool:
    """The format has no magic number, but its first five integers have small ranges."""
    for order, machine in (("<", 0), (">", 1)):
        kind, _, _, imaginary, name_length = struct.unpack_from(f"{order}5I", head.ljust(20, b"\xff"))
        if kind // 1000 == machine and kind % 1000 < 60 and imaginary < 2 and 0 < name_length < 256:
            return True
    return False


def read(path: str) -> dict[str, Variable]:
    # All at once: skipping a variable would not notice that the file ends within it.
    with open(path, "rb") as stream:
        found = scipy.io.loadmat(stream)
    return {name: Variable(path, name, partial(found.get, name)) for name in found if not name.startswith("__")}
