"""Reads a YAML file as plain text values, and remembers the line of each.

No scalar is given a type here. The schema knows what each key holds, so `16:00`, `no` and `007` stay what was typed.
"""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.error import YAMLError
from ruamel.yaml.nodes import MappingNode, Node, SequenceNode

from vpp_drivers.config.text import decode, read_bytes, user_path
from vpp_drivers.errors import InputError

Key = tuple[str | int, ...]

UNSET = "\0{}\0"  # stands for a variable that is not set; no variable's value can hold it
_MOST_BYTES = 16 * 2**20
_MOST_VALUES = 1_000_000  # aliases can make a small file unfold without end
_DEEPEST = 20
_VARIABLE = re.compile(r"\$\{([A-Za-z_]\w*)\}")


@dataclass(frozen=True)
class Document:
    path: Path
    values: Any
    lines: dict[Key, int]
    kind: str = "configuration"  # what a message calls the file
    offline: bool = False  # it was read for a command that does not serve

    def place(self, *key: str | int) -> str:
        """Name a key for a message, with its line or that of the nearest key above it."""
        line = next((self.lines[key[:n]] for n in range(len(key), 0, -1) if key[:n] in self.lines), None)
        name = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in key).removeprefix(".")
        return ", ".join(part for part in (str(self.path), f"line {line}" if line else "", name) if part)

    def file(self, name: str, *key: str | int) -> Path:
        """A file that the configuration names."""
        path = self.path.parent / user_path(name)
        if not os.path.isfile(path):  # noqa: PTH113 (Path.is_file raises an error in a closed folder)
            mend = f"Correct the path; it is relative to the {self.kind}."
            raise InputError(self.place(*key), f"there is no file {path}", mend)
        return path


def read_document(path: Path, example: str = "version: 1", allow_unset: bool = False) -> Document:
    """`example` is a first line that such a file may have. With `allow_unset`, the caller requires its variables."""
    text = decode(read_bytes(path, _MOST_BYTES), str(path), None, "Save the file as UTF-8.").decode()
    text = re.sub(
        r"(?m)(?:^|(?<=[:-]))[ \xa0]+", lambda indent: " " * len(indent[0]), re.sub(r"\r+\n?", "\n", text)
    )  # as pasted
    _check_brackets(text, path)
    try:
        root = YAML(typ="safe", pure=True).compose(text)
    except (YAMLError, RecursionError, AssertionError) as error:
        mark = getattr(error, "problem_mark", None)
        problem = getattr(error, "problem", None) or "it cannot be parsed"
        mend = "Check the indentation (spaces, not tabs), brackets and quotes; inside { }, quote a ${VARIABLE}."
        raise InputError(f"{path}, line {mark.line + 1}" if mark else str(path), f"bad YAML: {problem}", mend) from None
    if not isinstance(root, MappingNode):
        raise InputError(str(path), "it holds no keys", f"Give a YAML file that starts with `{example}`.")
    reader = _Reader(Document(path, None, {}), allow_unset)
    return Document(path, reader.value(root, ()), reader.document.lines)


def _check_brackets(text: str, path: Path) -> None:
    """The parser takes time that grows with the square of their depth."""
    if re.search(rf"(?:[\[{{]\s*+){{{3 * _DEEPEST}}}", text):
        raise InputError(str(path), f"it is nested deeper than the limit of {_DEEPEST} levels", "Remove the brackets.")


class _Reader:
    def __init__(self, document: Document, allow_unset: bool) -> None:
        self.document = document
        self._allow_unset = allow_unset
        self._count = 0

    def value(self, node: Node, key: Key) -> Any:
        self._count += 1
        self.document.lines.setdefault(key, node.start_mark.line + 1)
        if self._count > _MOST_VALUES or len(key) > _DEEPEST:
            problem = f"it unfolds too far, past the limit of {_MOST_VALUES:,} values or {_DEEPEST} levels"
            raise InputError(str(self.document.path), problem, "Remove aliases; put many sites in a table.")
        if isinstance(node, MappingNode):
            return self._mapping(node, key)
        if isinstance(node, SequenceNode):
            return [self.value(item, (*key, index)) for index, item in enumerate(node.value)]
        if node.tag == "tag:yaml.org,2002:null":
            return None
        return _VARIABLE.sub(lambda match: self._variable(match[1], key), node.value)

    def _mapping(self, node: MappingNode, key: Key, depth: int = 0) -> dict[str, Any]:
        own: dict[str, Any] = {}
        merged: list[Node] = []
        for name_node, value_node in node.value:
            name, line = name_node.value, name_node.start_mark.line + 1
            if name == "<<":
                merged += value_node.value if isinstance(value_node, SequenceNode) else [value_node]
            elif not isinstance(name, str):
                raise InputError(f"{self.document.path}, line {line}", "a key is not text", "Write `name: value`.")
            elif name in own:
                raise InputError(f"{self.document.path}, line {line}", f"{name!r} is given twice", "Keep one of them.")
            else:
                self.document.lines.setdefault((*key, name), line)
                own[name] = self.value(value_node, (*key, name))
        for other in merged:
            self._count += 1
            if not isinstance(other, MappingNode) or depth > _DEEPEST or self._count > _MOST_VALUES:
                raise InputError(self.document.place(*key), "`<<` cannot be merged", "Give it the alias of a mapping.")
            own = self._mapping(other, key, depth + 1) | own
        return own

    def _variable(self, name: str, key: Key) -> str:
        if name not in os.environ and not self._allow_unset:
            raise InputError(self.document.place(*key), f"the environment variable {name} is not set", "Set it.")
        return os.environ.get(name, UNSET.format(name))
