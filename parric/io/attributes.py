"""Reading HDF5 attributes. Text of variable length lies in heaps, and on a damaged heap HDF5 can loop for ever."""

import io
import struct
from collections.abc import Sequence
from typing import Any

import h5py
import numpy as np

_HEAP_SIGNATURE = b"GCOL"
# The heap and each of its objects begin with 16 bytes that end in a size.
_HEAD = struct.Struct("<H6xQ")


class _HeapChecking(io.FileIO):
    """Walks each heap before HDF5 gets to see it."""

    def readinto(self, buffer: Any) -> int:
        start = self.tell()
        if self.read(len(_HEAP_SIGNATURE)) == _HEAP_SIGNATURE and not self._is_whole(start):
            raise OSError("the text of its attributes cannot be read")
        self.seek(start)
        return super().readinto(buffer) or 0

    def _head_at(self, place: int) -> tuple[int, int]:
        self.seek(place)
        return _HEAD.unpack(self.read(_HEAD.size).ljust(_HEAD.size, b"\0"))

    def _is_whole(self, start: int) -> bool:
        place, end = start + _HEAD.size, start + self._head_at(start)[1]
        while place + _HEAD.size <= end:
            index, size = self._head_at(place)
            # Object 0 is the free space, whose size includes its head.
            length = _HEAD.size + -(-size // 8) * 8 if index else size
            if length < _HEAD.size:
                return False
            place += length
        return place <= end


def _values(owner: Any, names: Sequence[str]) -> list[Any]:
    if not any(owner.attrs.get_id(name).dtype.hasobject for name in names):
        return [owner.attrs[name] for name in names]
    with _HeapChecking(owner.file.filename) as stream, h5py.File(stream, "r") as file:
        return [file[owner.name].attrs[name] for name in names]


def _decoded(value: Any) -> Any:
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def plain_attributes(owner: Any) -> dict[str, Any]:
    names = list(owner.attrs)
    values = (value.tolist() if hasattr(value, "tolist") else value for value in _values(owner, names))
    return dict(zip(names, map(_decoded, values), strict=True))


def text_attribute(owner: Any, *names: str) -> str:
    """The first of these attributes that exists, or ""."""
    # Asking for the type first spares HDF5 an attribute whose type is damaged, on which it can crash.
    texts = (name for name in names if name in owner.attrs and h5py.check_string_dtype(owner.attrs.get_id(name).dtype))
    return str(_decoded(next((np.ravel(_values(owner, [name])[0])[0] for name in texts), "")))
