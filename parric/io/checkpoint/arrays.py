"""The arrays that are the same on all ranks. One that has only grown at its edges has only those written."""

import zlib
from collections.abc import Callable
from typing import Any

import numpy as np

from parric.arrays import Array
from parric.io.checkpoint.layout import Damage

# A piece's entry in the index would cost more than writing so few bytes again.
_WORTH_KEEPING = 4096
_TYPES = {"f": "float64", "c": "complex128", "i": "int64", "u": "int64", "b": "bool"}


def stored_copy(values: Any) -> Array:
    array = np.asarray(values)
    return np.array(array, _TYPES[array.dtype.kind], order="C")


def as_matrix(array: Array) -> Array:
    return array.reshape(len(array) if array.ndim else 1, int(np.prod(array.shape[1:])))


def has_only_grown(array: Array, before: Array | None) -> bool:
    """Whether `before` is the leading corner of the array, bit by bit, and worth keeping."""
    if before is None or before.nbytes < _WORTH_KEEPING or before.dtype != array.dtype:
        return False
    corner = as_matrix(before)
    leading = as_matrix(array)[: corner.shape[0], : corner.shape[1]]
    return leading.shape == corner.shape and leading.tobytes() == corner.tobytes()


def store_array(array: Array, put: Callable[[bytes], int], kept: dict[str, Any] | None = None) -> dict[str, Any]:
    """The entry in the index. `put` places bytes and tells the word; `kept` is the entry of a leading corner.

    A piece is [word, first row, end row, first column, end column], stored row by row.
    """
    matrix = as_matrix(array)
    pieces = [] if kept is None else list(kept["pieces"])
    top, left = (max((piece[end] for piece in pieces), default=0) for end in (2, 4))
    for bounds in ((0, top, left, matrix.shape[1]), (top, matrix.shape[0], 0, matrix.shape[1])):
        if (part := matrix[bounds[0] : bounds[1], bounds[2] : bounds[3]]).size:
            pieces.append([put(part.tobytes()), *bounds])
    return {"type": array.dtype.name, "shape": array.shape, "pieces": pieces, "checksum": zlib.crc32(matrix.data)}


def load_array(name: str, entry: dict[str, Any], fill: Callable[[Array, int], None]) -> Array:
    """`fill` reads a vector from a word on."""
    array = np.zeros(entry["shape"], entry["type"])
    matrix = as_matrix(array)
    for word, top, bottom, left, right in entry["pieces"]:
        part = np.empty((bottom - top, right - left), array.dtype)
        fill(part.reshape(-1), word)
        matrix[top:bottom, left:right] = part
    if zlib.crc32(matrix.data) != entry["checksum"]:
        raise Damage(f"{name} fails its checksum")
    return array
