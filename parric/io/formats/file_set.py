"""Problems with a file for each matrix: a folder, or a common prefix as in rail.A and rail_B.mtx."""

import logging
import os
import re
import unicodedata
from collections import defaultdict
from difflib import get_close_matches
from functools import partial
from typing import Any

from parric.errors import InputError
from parric.io.formats.detect import file_variable
from parric.io.formats.variables import Variable, reading
from parric.problem.names import is_known, listing

logger = logging.getLogger(__name__)

_SUFFIX = re.compile(r"(\.(mtx|mm|petsc|bin|dat|npy|npz|mat|h5|hdf5|txt|csv|tsv))*(\.(gz|bz2|xz))?$", re.IGNORECASE)
_SEPARATORS = "._- "


def open_path(path: str) -> Variable:
    """The file, folder or prefix that `path` names."""
    with reading(path):
        path = _as_stored(path)
        if os.path.isdir(path):
            return Variable(path, "", partial(_folder, path))
        if os.path.exists(path):
            return file_variable(path)
        if os.path.islink(path):
            raise InputError(f"it is a link to {os.readlink(path)}, which does not exist")
        folder, prefix = os.path.split(path)
        stems = _stems(folder) if os.path.isdir(folder or ".") else {}
        members = _members(folder, _composed(prefix), stems)
        if any(name.upper() in ("A", "A0", "B", "C") for name in members):
            _warn_of_strays(path, [file for file in stems if _composed(file).startswith(prefix)], members, prefix)
            return Variable(path, "", lambda: members)
        close = get_close_matches(prefix, stems, n=1)
        raise InputError("no such file, folder or prefix of files" + (f"; did you mean {close[0]!r}?" if close else ""))


def prefix_of(file: str) -> str | None:
    """What precedes the name in a file that is called like a matrix A."""
    found = re.fullmatch(r"(|.*[._\- ])[Aa]0?", _SUFFIX.sub("", _composed(file), count=1))
    return found[1].rstrip(_SEPARATORS) if found else None


def _composed(name: str) -> str:
    return unicodedata.normalize("NFC", name)


def _as_stored(path: str) -> str:
    """macOS stores accents apart from their letters, and Windows separates folders by backslashes."""
    forms = (unicodedata.normalize(form, path.replace("\\", "/")) for form in ("NFC", "NFD"))
    return next((form for form in (path, *forms) if os.path.exists(form)), path)


def _stems(folder: str) -> dict[str, str]:
    names = sorted(name for name in os.listdir(folder or ".") if not name.startswith("."))
    files = [name for name in names if not os.path.isdir(os.path.join(folder, name))]
    return {name: _SUFFIX.sub("", _composed(name), count=1) for name in files}


def _folder(folder: str) -> dict[str, Variable]:
    stems = _stems(folder)
    capital = [file for file, stem in stems.items() if stem.endswith(("A", "A0")) and prefix_of(file) is not None]
    prefixes = sorted({prefix for file in capital or stems if (prefix := prefix_of(file)) is not None})
    masses = (re.fullmatch(r"(|.*[._\- ])M", stem) for stem in stems.values())
    prefixes = prefixes or sorted({found[1].rstrip(_SEPARATORS) for found in masses if found})
    if len(prefixes) > 1:
        examples = listing(os.path.join(folder, prefix or "A.*") for prefix in prefixes)
        raise InputError(f"the folder holds several problems; name one by its prefix, or in a TOML file: {examples}")
    members = _members(folder, prefixes[0] if prefixes else "", stems)
    if prefixes:
        _warn_of_strays(folder, list(stems), members, prefixes[0])
    return members


def _warn_of_strays(path: str, files: list[str], members: dict[str, Variable], prefix: str) -> None:
    """A file such as E.xlsx was probably meant to be part of the problem."""
    used = {os.path.basename(member.file) for name, member in members.items() if is_known(name)}
    in_folder = os.path.isdir(path)
    for file in sorted(set(files) - used):
        after_prefix = _composed(file).removeprefix(prefix).lstrip(_SEPARATORS).partition(".")[0]
        before_suffix = re.split(r"[._\- ]", _SUFFIX.sub("", file, count=1))[-1] if in_folder else ""
        if any(is_known(name) and name not in members for name in (after_prefix, before_suffix)):
            logger.warning("%s: %s is ignored: its prefix or its suffix does not fit", path, file)


def _members(folder: str, prefix: str, stems: dict[str, str]) -> dict[str, Variable]:
    files = defaultdict(list)
    for file, stem in stems.items():
        if stem.startswith(prefix) and (name := stem[len(prefix) :].lstrip(_SEPARATORS)):
            files[name].append(os.path.join(folder, file))
    return {name: Variable(paths[0], name, partial(_only, name, paths)) for name, paths in files.items()}


def _only(name: str, paths: list[str]) -> Any:
    if len(paths) > 1:
        raise InputError(f"it is also in {paths[1]}; keep one of the two, or choose in a TOML file")
    return single_matrix(file_variable(paths[0]), name).value


def single_matrix(file: Variable, name: str) -> Variable:
    """What a file that was given for the matrix `name` holds for it."""
    if isinstance(file.value, list):
        logger.warning("%s: the first of its %d objects is taken for %s", file.file, len(file.value), name)
        return file.value[0]
    if not isinstance(file.value, dict):
        return file
    members = file.value
    for matches in (
        [name] if name in members else [],
        [key for key in members if key.lower() == name.lower()],
        members,
    ):
        if len(matches) == 1:
            return members[next(iter(matches))]
    raise InputError(f"{file.file} has no variable {name}, so one must be chosen in a TOML file: {listing(members)}")
