"""Text as editors, spreadsheets and Fortran programs save it."""

import bz2
import codecs
import gzip
import lzma
import os
import re
from collections.abc import Callable, Sequence
from typing import Any

from parric.errors import InputError
from parric.io.formats.variables import cut_off
from parric.problem.limits import memory_limit

_UNPACKERS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
# UTF-32 first: its little-endian mark begins like that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LOOKALIKES = {"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": ""}


def read_head(path: str, size: int) -> bytes:
    # Opening a pipe would wait for ever.
    if os.path.exists(path) and not os.path.isfile(path):
        raise InputError("it is not a regular file")
    with open(path, "rb") as stream:
        return stream.read(size)


def read_text(path: str) -> str:
    """The file unpacked and decoded, with "\\n" for each line end."""
    head = read_head(path, 6)
    opener = next((opener for magic, opener in _UNPACKERS.items() if head.startswith(magic)), open)
    data = bytearray()
    with opener(path, "rb") as stream:
        while piece := stream.read(1 << 24):
            data += piece
            if len(data) > memory_limit() // 8:
                raise InputError(f"more than {len(data) / 1e9:.2g} GB of text cannot be read in the memory at hand")
    # Numbers are ASCII in every code page, so an undecodable byte is harmless in a comment and an error elsewhere.
    text = data.decode(_encoding(bytes(data[:64])), errors="replace")
    if "\0" in text:
        raise InputError(
            "the file is damaged, or in no format that parric reads: MATLAB, HDF5, NumPy and PETSc binary "
            "(none of them zipped), Matrix Market, plain text or TOML"
        )
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").removesuffix("\x1a")


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    for encoding, high, low in (("utf-16-le", head[1::2], head[::2]), ("utf-16-be", head[::2], head[1::2])):
        if 0 not in low and high.count(0) > len(high) // 2:
            return encoding
    return "utf-8"


def plain_signs(text: str) -> str:
    """With the typographer's minus and spaces as their ASCII forms."""
    if not text.isascii():
        # A spreadsheet groups thousands by a space that cannot break.
        text = re.sub(r"(?<=\d)[\u00a0\u202f](?=\d{3}(?!\d))", "", text)
        for sign, plain in _LOOKALIKES.items():
            text = text.replace(sign, plain)
    return text


def number(word: str) -> float | None:
    """The value of a word in C's or Fortran's notation (1.5D+03, 0.15-102), or None."""
    if "_" in word:
        return None
    word = re.sub(r"(\.\d+)([+-]\d{3})$", r"\1e\2", word.replace("D", "e").replace("d", "e"))
    try:
        return float(word)
    except ValueError:
        return None


def check_last_number(words: Sequence[str]) -> None:
    """For a file with no final line end: refuse a last number that is a stump of the one format of those before it."""
    *before, last = (re.sub(r"\d", "0", word.lstrip("+-").replace("-", "+")) for word in words[-20:])
    usual = before[0] if len(set(before)) == 1 else ""
    if len(usual) >= 8 and "." in usual and usual != last and usual.startswith(last):
        raise cut_off(f"it ends within its last number, {words[-1]!r}; if that is whole, add a line end")
