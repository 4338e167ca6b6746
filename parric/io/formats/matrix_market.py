"""Matrix Market files. SciPy's reader differs between versions, and takes neither Fortran's exponents nor a BOM."""

import io
import logging
import re
from typing import Any

import numpy as np
import scipy.sparse

from parric.arrays import Array
from parric.errors import InputError
from parric.io.formats.text import check_last_number, number, plain_signs
from parric.io.formats.variables import cut_off, damaged

logger = logging.getLogger(__name__)

BANNER = re.compile(r"\s*%+[ \t]*MatrixMarket(.*)", re.IGNORECASE)
_CONTENT_LINE = re.compile(r"^[ \t]*([^%\s][^%\n]*)", re.MULTILINE)
_NUMBERS_PER_VALUE = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}
_MIRROR_SIGN = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}


def parse(text: str, file: str) -> Any:
    """A dense array, or a sparse matrix that may have repeated entries."""
    text = plain_signs(text)
    is_vector, coordinate, per_value, sign = _banner(text)
    size_line = _CONTENT_LINE.search(text)
    if size_line is None:
        raise cut_off("it has no line of sizes")
    words = size_line[1].split()
    if len(words) != 2 + coordinate - is_vector or not all(re.fullmatch(r"\+?[0-9]{1,18}", word) for word in words):
        needed = "rows, columns and entries" if coordinate else "rows and columns"
        raise InputError(f"the line of sizes must give the numbers of {needed}, but is {size_line[1].strip()[:60]!r}")
    sizes = [int(word) for word in words]
    shape = (sizes[0], 1 if is_vector else sizes[1])
    if sign and shape[0] != shape[1]:
        raise InputError(f"a matrix in symmetric storage must be square, but this is {shape[0]} by {shape[1]}")
    indices = (2 - is_vector) * coordinate
    count = sizes[-1] if coordinate else shape[0] * (shape[0] + sign) // 2 if sign else shape[0] * shape[1]

    table = _table(text, size_line.end(), indices + per_value)
    if len(table) != count:
        complaint = cut_off if len(table) < count else damaged
        raise complaint(f"it announces {count} entries and holds {len(table)}")
    if count and not text[-1].isspace():
        _doubt_the_end(text[max(size_line.end(), len(text) - 2000) :], file)
    values = table[:, indices] if per_value else np.ones(count)
    if per_value == 2 and table[:, -1].any():
        values = values + 1j * table[:, -1]
    if coordinate and sign < 0 and values[table[:, 0] == table[:, 1]].any():
        logger.warning("%s: the file says skew-symmetric, but has entries on the diagonal; they are kept", file)
    return _sparse(table[:, :indices], values, shape, sign) if coordinate else _dense(values, shape, sign)


def _banner(text: str) -> tuple[bool, bool, int, int]:
    banner = BANNER.match(text)
    if banner is None:
        raise InputError(
            "a Matrix Market file must begin with a line like %%MatrixMarket matrix coordinate real general"
        )
    words = banner[1].lower().split()
    choices = (("matrix", "vector"), ("coordinate", "array"), _NUMBERS_PER_VALUE, _MIRROR_SIGN)
    for index, allowed in enumerate(choices):
        if index >= len(words) or words[index] not in allowed:
            raise InputError(f"word {index + 2} of the first line must be one of {', '.join(allowed)}")
    if words[1:3] == ["array", "pattern"]:
        raise InputError("an array cannot be a pattern")
    return words[0] == "vector", words[1] == "coordinate", _NUMBERS_PER_VALUE[words[2]], _MIRROR_SIGN[words[3]]


def _table(text: str, start: int, width: int) -> Array:
    """The entries after `start`, one a row."""
    try:
        body = text[start:].encode().replace(b"D", b"e").replace(b"d", b"e")
        table = np.loadtxt(io.BytesIO(body), comments="%", ndmin=2)
        if table.shape[1] == width:
            return table
    except ValueError:
        pass
    # Line by line, to read the rarer notations or to find the fault.
    entries = []
    for line in _CONTENT_LINE.finditer(text, start):
        entry = [number(word) for word in line[1].split()]
        if len(entry) != width or None in entry:
            position = text.count("\n", 0, line.start()) + 1
            complaint = cut_off if line.end() == len(text) else InputError
            raise complaint(f"line {position} must hold {width} number{'s' * (width > 1)}, but is {line[1][:60]!r}")
        entries.append(entry)
    return np.array(entries, dtype=float).reshape(-1, width)


def _doubt_the_end(tail: str, file: str) -> None:
    if "%" in tail.rpartition("\n")[2]:
        return
    last_words = [line.split()[-1] for line in _CONTENT_LINE.findall(tail)]
    check_last_number(last_words)
    logger.warning("%s: the last line has no line end; its last number, %s, may be cut off", file, last_words[-1])


def _dense(values: Array, shape: tuple[int, int], sign: int) -> Array:
    if not sign:
        return values.reshape(shape, order="F")
    matrix = np.zeros(shape, values.dtype)
    columns, rows = np.triu_indices(shape[0], k=sign < 0)
    matrix[columns, rows] = sign * values
    matrix[rows, columns] = values
    return matrix


def _sparse(places: Array, values: Array, shape: tuple[int, int], sign: int) -> Any:
    outside = ~((places >= 1) & (places <= shape[: places.shape[1]]) & (places == np.floor(places))).all(axis=1)
    if outside.any():
        entry = int(np.argmax(outside))
        place = ", ".join(f"{index:.15g}" for index in places[entry])
        raise InputError(
            f"entry {entry + 1} has the index ({place}), which is not in a {shape[0]} by {shape[1]} matrix "
            "(indices count from 1)"
        )
    rows = places[:, 0].astype(np.int64) - 1
    columns = places[:, 1].astype(np.int64) - 1 if places.shape[1] == 2 else np.zeros_like(rows)
    if sign:
        _check_one_triangle(rows, columns)
        off = rows != columns
        rows, columns = np.concatenate([rows, columns[off]]), np.concatenate([columns, rows[off]])
        values = np.concatenate([values, sign * values[off]])
    return scipy.sparse.coo_array((values, (rows, columns)), shape=shape)


def _check_one_triangle(rows: Array, columns: Array) -> None:
    below, above = rows > columns, rows < columns
    if below.any() and above.any():
        twice = np.intersect1d((rows + 1j * columns)[below], (columns + 1j * rows)[above])
        if len(twice):
            i, j = int(twice[0].real) + 1, int(twice[0].imag) + 1
            raise InputError(
                f"the file says that it stores one triangle, but has both ({i}, {j}) and ({j}, {i}); "
                "if it holds the whole matrix, end its first line with 'general'"
            )
