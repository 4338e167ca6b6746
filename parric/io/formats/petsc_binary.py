"""PETSc's binary files, of which each rank reads its own rows.

PETSc's own reader takes only files with the index and scalar sizes of its build.
"""

import os
from dataclasses import dataclass
from functools import partial
from typing import IO, Any

import numpy as np

from parric.arrays import Array
from parric.errors import InputError
from parric.io.formats.compressed import StoredByRows, checked_csr
from parric.io.formats.variables import Series, Unusable, Variable, cut_off, damaged, reading
from parric.problem.limits import check_memory
from parric.problem.sources import Sliced

_MATRIX, _VECTOR, _INDEX_SET = 1211216, 1211214, 1211218
_DENSE = -1
_PIECE = 1 << 20


def index_type(head: bytes) -> str | None:
    """The type of the indices, if the file starts as PETSc's do."""
    for size in (4, 8):
        if len(head) >= size and int.from_bytes(head[:size], "big") in (_MATRIX, _VECTOR, _INDEX_SET):
            return f">i{size}"
    return None


@dataclass
class _Dense(Sliced):
    path: str
    given_shape: tuple[int, ...]
    offset: int
    scalar: np.dtype[Any]
    single_precision: bool

    def read(self, wanted: slice, transposed: bool) -> Array:
        with reading(self.path):
            values = np.memmap(self.path, self.scalar, "r", self.offset, self.shape)
            part = (values.T if transposed else values)[wanted]
            check_memory(part.nbytes, "the matrix")
            return np.array(part, dtype=self.scalar.newbyteorder("="))


@dataclass
class _Sparse(StoredByRows):
    """At `offset`: the length of each row, then all column indices, then all values."""

    path: str
    given_shape: tuple[int, ...]
    offset: int
    scalar: np.dtype[Any]
    single_precision: bool
    index: np.dtype[Any]
    count: int

    def read_rows(self, wanted: slice) -> Any:
        height, width = self.shape
        with reading(self.path), open(self.path, "rb") as stream:
            stream.seek(self.offset)
            pieces = range(0, wanted.start, _PIECE)
            before = sum(int(_read(stream, self.index, min(_PIECE, wanted.start - low)).sum()) for low in pieces)
            starts = np.concatenate([[0], np.cumsum(_read(stream, self.index, wanted.stop - wanted.start))])
            end = before + int(starts[-1])
            if not 0 <= before <= end <= self.count or (wanted.stop == height and end != self.count):
                raise damaged(f"the lengths of the rows do not add up to the {self.count} entries")
            stream.seek(self.offset + (height + before) * self.index.itemsize)
            columns = _read(stream, self.index, end - before)
            stream.seek(self.offset + (height + self.count) * self.index.itemsize + before * self.scalar.itemsize)
            return checked_csr(_read(stream, self.scalar, end - before), columns, starts, width)


def _read(stream: IO[bytes], dtype: np.dtype[Any], count: int) -> Array:
    check_memory(2 * count * dtype.itemsize, "the matrix")
    data = stream.read(count * dtype.itemsize)
    if len(data) < count * dtype.itemsize:
        raise cut_off("it ends within a header")
    return np.frombuffer(data, dtype).astype(dtype.newbyteorder("="))


def read(path: str) -> Any:
    """The matrix or vector in the file, or a Series of them."""
    with open(path, "rb") as stream:
        index = np.dtype(index_type(stream.read(8)))
        # The file does not say how long its scalars are, but only the right length leads from object to object.
        failures = []
        for scalar in (">f8", ">c16", ">f4"):
            try:
                objects = _objects(path, stream, index, np.dtype(scalar))
            except InputError as error:
                failures.append(error)
                continue
            if scalar == ">f4" and len(objects) == 1:
                raise InputError("the file is cut off, or in single precision, which looks the same; save it in double")
            if len(objects) == 1:
                return objects[0]
            return Series(
                Variable(path, f"object {k + 1}", partial(objects.__getitem__, k)) for k in range(len(objects))
            )
    raise failures[0]


def _objects(path: str, stream: IO[bytes], index: np.dtype[Any], scalar: np.dtype[Any]) -> list[Any]:
    size, single = os.path.getsize(path), scalar.itemsize == 4
    objects: list[Any] = []
    stream.seek(0)
    while stream.tell() < size:
        kind, height = _read(stream, index, 2).tolist()
        width, count = _read(stream, index, 2).tolist() if kind == _MATRIX else (1, _DENSE)
        if kind not in (_MATRIX, _VECTOR, _INDEX_SET) or min(height, width, count + 1) < 0:
            raise damaged(f"object {len(objects) + 1} has no valid header")
        shape, offset = (height, width) if kind == _MATRIX else (height,), stream.tell()
        if kind == _INDEX_SET:
            objects.append(Unusable("a PETSc index set"))
            length = height * index.itemsize
        elif count == _DENSE:
            objects.append(_Dense(path, shape, offset, scalar, single))
            length = height * width * scalar.itemsize
        else:
            objects.append(_Sparse(path, shape, offset, scalar, single, index, count))
            length = (height + count) * index.itemsize + count * scalar.itemsize
        if offset + length > size:
            raise cut_off(f"a {height} by {width} matrix takes {length} bytes, and there are {size - offset}")
        stream.seek(offset + length)
    return objects
