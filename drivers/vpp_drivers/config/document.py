"""Reads a YAML file as plain text values, and remembers the line of each.

No scalar is given a type here. The schema knows what each key holds, so `16:00`, `no` and `007` stay what was typed.
"""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from ruamel.yaml import YAML
from ruamel.yaml.error import YAMLError

from vpp_drivers.config.anchors import HiddenSyntaxError, StandIns
from vpp_drivers.config.collector import collector_paused
from vpp_drivers.config.text import decode, is_file, read_bytes, user_path
from vpp_drivers.config.tree import Key, Lines, Node, TreeBuilder, place_of
from vpp_drivers.errors import InputError

__all__ = ["Document", "Key", "read_document"]

_MOST_BYTES = 16 * 2**20
_LONG_TEXT = 32_768  # characters, of which the pure parser reads the slowest kind in about a second
_YAML_MEND = "Check the indentation (spaces, not tabs), brackets and quotes; inside { }, quote a ${VARIABLE}."


@dataclass(frozen=True)
class Document:
    path: Path
    values: Any  # an alias is the same object as its anchor, so nothing here may be changed
    lines: Lines
    kind: str = "configuration"  # what a message calls the file
    offline: bool = False  # it was read for a command that does not serve

    def place(self, *key: str | int) -> str:
        """Name a key for a message, with its line or that of the nearest key above it."""
        lines = self._lines_along(key)
        return place_of(self.path, lines[-1] if lines else None, key)

    def has(self, *key: str | int) -> bool:
        return len(self._lines_along(key)) == len(key)

    def file(self, name: str, *key: str | int) -> Path:
        """A file that the configuration names."""
        path = self.path.parent / user_path(name)
        if not is_file(path):
            mend = f"Correct the path; it is relative to the {self.kind}."
            raise InputError(self.place(*key), f"there is no file {path}", mend)
        return path

    def _lines_along(self, key: Key) -> list[int]:
        found = []
        below: Lines | None = self.lines
        for part in key:
            if below is None or part not in below:
                break
            line, below = below[part]
            found.append(line)
        return found


def read_document(path: Path, example: str = "version: 1", allow_unset: bool = False) -> Document:
    """`example` is a first line that such a file may have. With `allow_unset`, the caller requires its variables."""
    text = decode(read_bytes(path, _MOST_BYTES), str(path), None, "Save the file as UTF-8.").decode()
    try:
        with collector_paused():
            values, lines = _parsed(_as_typed(text), path, allow_unset)
    # The pure parser lets an assertion fail on an unknown version, and `chr` on an escape beyond Unicode.
    except (yaml.YAMLError, YAMLError, AssertionError, OverflowError, ValueError) as error:
        mark = getattr(error, "problem_mark", None)
        problem = getattr(error, "problem", None) or "a character, an escape or a directive is not allowed"
        raise InputError(place_of(path, mark and mark.line + 1), f"bad YAML: {problem}", _YAML_MEND) from None
    if not isinstance(values, dict):
        raise InputError(str(path), "it holds no keys", f"Give a YAML file that starts with `{example}`.")
    return Document(path, values, lines or {})


def _as_typed(text: str) -> str:
    """Undoes what pasting does to line ends and to indentation."""
    text = re.sub(r"\r+\n?", "\n", text)
    return (
        re.sub(r"(?m)(?:^|(?<=[:-])) *+\xa0[ \xa0]*", lambda gap: " " * len(gap[0]), text) if "\xa0" in text else text
    )


def _parsed(text: str, path: Path, allow_unset: bool) -> Node:
    """A long text goes to libyaml, which is many times as fast but needs stand-ins for the names of some anchors."""
    if len(text) <= _LONG_TEXT or not yaml.__with_libyaml__:
        return TreeBuilder(YAML(typ="safe", pure=True).parse(text), path, allow_unset).build()
    try:
        return TreeBuilder(StandIns(text).events(), path, allow_unset).build()
    except yaml.MarkedYAMLError as error:
        if error.context != "while scanning an anchor":
            raise
        try:
            return TreeBuilder(StandIns(text, boldly=True).events(), path, allow_unset).build()
        except HiddenSyntaxError:
            raise error from None
