"""MATLAB files of versions 5 to 7, after MathWorks' "MAT-File Format".

SciPy's reader trusts the type codes in a file, so that one damaged byte can crash the process.
"""

import math
import os
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from parric.arrays import Array
from parric.errors import InputError
from parric.io.formats.compressed import checked_csr
from parric.io.formats.variables import Unusable, Variable, cut_off, damaged, member_label
from parric.problem.limits import check_memory

MATLAB_OBJECT = Unusable(
    "a MATLAB object; save its matrices instead, for instance those of [A, B, C, D, E] = dssdata(sys)", unrelated=True
)

_NUMBER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _DOUBLE, _LAST_NUMERIC, _OPAQUE = 1, 2, 3, 4, 5, 6, 15, 17
_COMPLEX, _LOGICAL = 0x800, 0x200
_HEADER_BYTES = 128
# Enough of a variable, packed or not, to hold its name.
_PEEK_BYTES = 4096

Element = tuple[int, memoryview]


def read(path: str) -> dict[str, Variable]:
    variables: dict[str, Variable] = {}
    size = os.path.getsize(path)
    with open(path, "rb") as stream:
        header = stream.read(_HEADER_BYTES)
        if len(header) < _HEADER_BYTES:
            raise cut_off("it ends within its header")
        if header[-2:] not in (b"IM", b"MI"):
            raise damaged("its header has no byte order")
        file = _File(path, "<" if header[-2:] == b"IM" else ">")
        while (start := stream.tell()) < size:
            kind, length = struct.unpack(f"{file.order}II", stream.read(8))
            head = stream.read(min(length, _PEEK_BYTES))
            if kind not in (_MATRIX, _COMPRESSED):
                raise damaged(f"no variable starts at byte {start}")
            if start + 8 + length > size:
                raise cut_off(f"variable {len(variables) + 1} takes {length} bytes, and there are {size - start - 8}")
            head = zlib.decompressobj().decompress(head, _PEEK_BYTES)[8:] if kind == _COMPRESSED else head
            name = file.header(file.elements(memoryview(head)))[2]
            if name in variables:
                raise InputError(f"the file holds two variables called {name}")
            if name:
                variables[name] = Variable(path, name, partial(file.variable, name, start + 8, length, kind))
            stream.seek(start + 8 + length)
    return variables


@dataclass(frozen=True)
class _File:
    path: str
    order: str

    def variable(self, name: str, start: int, length: int, kind: int) -> Any:
        check_memory(length, "it")
        with open(self.path, "rb") as stream:
            stream.seek(start)
            data = stream.read(length)
        if kind == _MATRIX:
            return self.value(name, memoryview(data))
        unpacker = zlib.decompressobj()
        (claimed,) = struct.unpack(f"{self.order}4xI", unpacker.decompress(data, 8))
        check_memory(claimed, "it")
        body = unpacker.decompress(unpacker.unconsumed_tail, claimed + 8)
        # Only the end of the stream checks the checksum.
        if not unpacker.eof:
            raise damaged("the packed data do not end where they should")
        return self.value(name, memoryview(body))

    def elements(self, data: memoryview) -> Iterator[Element]:
        position = 0
        while True:
            kind, length = struct.unpack_from(f"{self.order}II", data, position)
            if kind >> 16:
                kind, length, start, step = kind & 0xFFFF, kind >> 16, position + 4, 8
            else:
                start, step = position + 8, 8 + length + -length % 8
            if start + length > min(len(data), position + step):
                raise cut_off(f"a part of a variable takes {length} bytes, and there are {len(data) - start}")
            yield kind, data[start : start + length]
            position += step

    def numbers(self, element: Element) -> Array:
        kind, data = element
        if kind not in _NUMBER_TYPES:
            raise damaged(f"{kind} is not a type of numbers")
        return np.frombuffer(data, self.order + _NUMBER_TYPES[kind]).astype(_NUMBER_TYPES[kind])

    def header(self, parts: Iterator[Element]) -> tuple[int, tuple[int, ...], str]:
        flags = int(self.numbers(next(parts))[0])
        shape = () if flags & 0xFF == _OPAQUE else tuple(map(int, self.numbers(next(parts))))
        if min(shape, default=0) < 0:
            raise damaged("a variable has a negative size")
        return flags, shape, bytes(next(parts)[1]).decode("latin-1")

    def value(self, label: str, data: memoryview) -> Any:
        if not data:
            return np.zeros((0, 0))
        parts = self.elements(data)
        flags, shape, _ = self.header(parts)
        kind = flags & 0xFF
        if kind == _SPARSE:
            return self._sparse(parts, flags, shape)
        if _DOUBLE <= kind <= _LAST_NUMERIC:
            values = self._values(parts, flags)
            if len(values) != math.prod(shape):
                complaint = cut_off if len(values) < math.prod(shape) else damaged
                raise complaint(f"an array of shape {shape} has {len(values)} entries")
            return values.reshape(shape, order="F")
        if kind == _CELL:
            return [self._member(f"{label}{{{k + 1}}}", next(parts)) for k in range(math.prod(shape))]
        if kind in (_STRUCT, _OBJECT):
            if kind == _OBJECT:
                next(parts)
            return self._struct(label, parts) if math.prod(shape) == 1 else Unusable("an array of structs", True)
        if not _CELL <= kind <= _OPAQUE + 1:
            raise damaged(f"{kind} is not a class of arrays")
        return Unusable("text") if kind == _CHAR else MATLAB_OBJECT

    def _member(self, label: str, element: Element) -> Variable:
        return Variable(self.path, label, partial(self.value, label, element[1]))

    def _struct(self, label: str, parts: Iterator[Element]) -> dict[str, Variable]:
        width, packed = int(self.numbers(next(parts))[0]), bytes(next(parts)[1])
        names = [packed[at : at + width].split(b"\0")[0].decode("latin-1") for at in range(0, len(packed), width or 1)]
        return {name: self._member(member_label(label, name), next(parts)) for name in names}

    def _values(self, parts: Iterator[Element], flags: int) -> Array:
        real = self.numbers(next(parts))
        return real + 1j * self.numbers(next(parts)) if flags & _COMPLEX else real

    def _sparse(self, parts: Iterator[Element], flags: int, shape: tuple[int, ...]) -> Any:
        rows, starts = self.numbers(next(parts)), self.numbers(next(parts))
        if len(shape) != 2 or len(starts) != shape[1] + 1:
            raise damaged(f"the pointers of a sparse matrix do not fit its shape {shape}")
        if flags & _LOGICAL:
            # MATLAB labels these bytes as doubles.
            element = next(parts)
            values = self.numbers((2, element[1]) if len(element[1]) < 8 * int(starts[-1]) else element)
        else:
            values = self._values(parts, flags)
        return checked_csr(values, rows, starts, shape[0]).T
