"""Finding the matrices that a path, or the table [matrices] of a TOML problem, stands for. Runs on one rank."""

import os
import re
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from parric.errors import InputError
from parric.io.formats.file_set import open_path, prefix_of, single_matrix
from parric.io.formats.selection import problem_level, select
from parric.io.formats.variables import Variable
from parric.problem.names import is_any_name, is_known, listing, suggestion
from parric.problem.sources import Source, Whole

_ENTRY_TYPES = {"file": (str,), "variable": (str, int), "transpose": (bool,), "scale": (int, float)}


def _has_booleans(value: Any) -> bool:
    return any(map(_has_booleans, value)) if isinstance(value, list) else isinstance(value, bool)


@dataclass(frozen=True)
class Entry:
    """A matrix of the problem: a source, or the name of another matrix, or None to leave it out."""

    matrix: Source | str | None
    transpose: bool = False
    scale: float = 1.0
    # Where it is, for messages.
    place: str = ""


@dataclass
class Finder:
    """Paths count from `folder`; `source` is what the user named."""

    source: str
    folder: str = ""
    opened: dict[str, Variable] = field(default_factory=dict)
    files: set[str] = field(default_factory=set)

    def entries(self, table: Mapping[str, Any], needs_A: bool) -> dict[str, Entry]:
        given = {key: value for key, value in table.items() if is_any_name(key)}
        whole = self._checked("[matrices]", {key: table[key] for key in table if key not in given})
        base = self._variable(whole, None) if whole else None
        found = {}
        if base is not None:
            self._require_container(base)
            found = {name: self._entry(name, variable) for name, variable in select(base, given).items()}
            if needs_A and not {"A", "A0", "M", "K"} & {*found, *given}:
                self._explain_missing_A(base)
        return found | {name: self._given(name, value, base) for name, value in given.items()}

    def _require_container(self, base: Variable) -> None:
        if not isinstance(base.value, dict):
            folder, name = os.path.split(base.file)
            prefix = prefix_of(name)
            example = "" if prefix is None else f" ({os.path.join(folder, prefix) or '.'})"
            raise InputError(
                f"{base.place}: this holds no named matrices. A problem with a file for each matrix is named by "
                f"their folder or common prefix{example}, or by a TOML file"
            )

    def _explain_missing_A(self, base: Variable) -> None:
        # The struct with the problem may be the very thing that is damaged, or an object.
        members = problem_level(base)
        advice = ""
        for variable in members.values() if base.file in {member.file for member in members.values()} else ():
            if getattr(variable.value, "unrelated", False):
                advice = f"; {variable.label} is {variable.value.description}"
        raise InputError(f"{base.place}: there is no matrix A (found: {listing(members)}){advice}")

    def _entry(self, name: str, variable: Variable, transpose: bool = False, scale: float = 1.0) -> Entry:
        self.files.add(variable.file)
        plain = variable.file == self.source and variable.label == name
        place = variable.file if variable.label == name else variable.place
        return Entry(variable.matrix(name), transpose, scale, "" if plain else place)

    def _given(self, name: str, value: Any, base: Variable | None) -> Entry:
        if value is False or value is None:
            return Entry(None)
        if isinstance(value, str):
            other = re.fullmatch(r"(\w+)('|\.T|\^T)", value.strip())
            if other and is_known(other[1]):
                return Entry(other[1], transpose=True)
            value = self._spelt_out(value, base)
        if not isinstance(value, dict):
            return self._inline(name, value)
        keys = self._checked(name, value)
        try:
            variable = self._variable(keys, base)
            if "variable" not in keys:
                variable = single_matrix(self._at_problem_level(variable, name), name)
        except InputError as error:
            raise InputError(f"{error} (for {name} in {self.source})") from None
        return self._entry(name, variable, keys.get("transpose", False), keys.get("scale", 1.0))

    def _inline(self, name: str, value: Any) -> Entry:
        try:
            if _has_booleans(value):
                raise InputError(f"{name} must hold numbers, not true or false")
            return Entry(Whole(name, value))
        except InputError as error:
            raise InputError(f"{self.source}: {error}") from None

    def _spelt_out(self, text: str, base: Variable | None) -> dict[str, str]:
        """A text is a variable of the problem's file, a file, or FILE:VARIABLE."""
        names = set() if base is None else {*base.value, *problem_level(base)}
        if text in names or (re.split(r"[./{]", text)[0] in names and not os.path.isfile(self._path(text))):
            return {"variable": text}
        file, colon, variable = text.rpartition(":")
        if colon and not os.path.exists(self._path(text)) and os.path.exists(self._path(file)):
            return {"file": file, "variable": variable}
        if base is not None and text.isidentifier() and not os.path.exists(self._path(text)):
            return {"variable": text}
        return {"file": text}

    def _checked(self, name: str, keys: dict[str, Any]) -> dict[str, Any]:
        for key, value in keys.items():
            if key not in _ENTRY_TYPES:
                raise InputError(f"{self.source}: unknown key {key!r} in {name}; {suggestion(key, _ENTRY_TYPES)}")
            if type(value) not in _ENTRY_TYPES[key] or (key == "scale" and not abs(value) <= sys.float_info.max):
                kind = {"transpose": "true or false", "scale": "a finite number"}.get(key, "a text in quotes")
                raise InputError(f"{self.source}: {key} in {name} must be {kind}, not {value!r}")
        return keys

    def _path(self, file: str) -> str:
        return os.path.join(self.folder, os.path.expanduser(file))

    def _variable(self, keys: dict[str, Any], base: Variable | None) -> Variable:
        if "file" in keys:
            path = self._path(keys["file"])
            if path not in self.opened:
                self.opened[path] = open_path(path)
            base = self.opened[path]
            self.files.add(base.file)
        if base is None:
            raise InputError('file = "..." is missing, in the entry or at the top of [matrices]')
        steps = re.findall(r"[^./{}]+", str(keys.get("variable", "")))
        variable = self._at_problem_level(base, steps[0]) if steps else base
        if isinstance(variable.value, dict) and keys.get("variable") in variable.value:
            steps = [keys["variable"]]
        for step in steps:
            members = variable.value if isinstance(variable.value, dict) else {}
            if isinstance(variable.value, list):
                members = {str(index): member for index, member in enumerate(variable.value, 1)}
            if step not in members:
                raise InputError(f"{variable.place}: there is no variable {step!r}; {suggestion(step, members)}")
            variable = members[step]
        return variable

    def _at_problem_level(self, file: Variable, name: str) -> Variable:
        """A name that the top level lacks is looked for in the struct that holds the problem."""
        if isinstance(file.value, dict) and name not in file.value and name in problem_level(file):
            return Variable(file.file, file.label, lambda: problem_level(file))
        return file
