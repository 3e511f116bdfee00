"""Builds plain values from a YAML parser's events, and stops at the first one that passes a limit."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from vpp_drivers.errors import InputError

Key = tuple[str | int, ...]
Lines: TypeAlias = dict[str | int, tuple[int, "Lines | None"]]  # each key's line, and the lines of what it holds
Node = tuple[Any, Lines | None]

UNSET = "\0{}\0"  # stands for a variable that is not set; no variable's value can hold it

# Aliases can make a small file unfold without end, so each counts as all that it stands for.
MOST_VALUES = 1_000_000
_MOST_CHARACTERS = 32_000_000
_DEEPEST = 20
_LONGEST_TEXT = 65_536
_VARIABLE = re.compile(r"\$\{([A-Za-z_]\w*)\}")
_NULLS = frozenset(("", "~", "null", "Null", "NULL"))


def place_of(path: Path, line: int | None, key: Key = ()) -> str:
    name = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in key).removeprefix(".")
    return ", ".join(part for part in (str(path), f"line {line}" if line else "", name) if part)


class _Anchored(NamedTuple):
    value: Any
    lines: Lines | None
    values: int
    characters: int
    levels: int


_UNFINISHED = _Anchored(None, None, MOST_VALUES, 0, 0)  # an alias inside its own anchor has no end


class TreeBuilder:
    """Takes the events of PyYAML or of ruamel.yaml, whose classes differ but have the same names and fields."""

    def __init__(self, events: Iterable[Any], path: Path, allow_unset: bool) -> None:
        self._events = iter(events)
        self._path = path
        self._allow_unset = allow_unset
        self._anchors: dict[str, _Anchored] = {}
        self._values = 0
        self._characters = 0
        self._deepest = 0  # within the anchor that is being read

    def build(self) -> Node:
        """Returns None for a file with no document. Raises `InputError`, and whatever the parser raises."""
        tree: Node = None, None
        documents = 0
        for event in self._events:
            if type(event).__name__ == "DocumentStartEvent":
                if (documents := documents + 1) > 1:
                    raise InputError(self._place(event), "bad YAML: a second document begins", "Remove the `---`.")
                tree = self._node(next(self._events), ())
        return tree

    def _node(self, event: Any, key: Key) -> Node:
        if event.anchor is None:
            return self._content(event, key)
        if type(event).__name__ == "AliasEvent":
            return self._alias(event, key)
        values, characters, deepest = self._values, self._characters, self._deepest
        self._anchors[event.anchor], self._deepest = _UNFINISHED, 0
        value, lines = self._content(event, key)
        sizes = self._values - values, self._characters - characters, self._deepest - len(key)
        self._anchors[event.anchor] = _Anchored(value, lines, *sizes)
        self._deepest = max(deepest, self._deepest)
        return value, lines

    def _inner(self, event: Any, above: Key, name: str | int) -> Node:
        """Is a quicker `_node`, for an item of a list or a value of a mapping."""
        if len(above) < self._deepest and self._values < MOST_VALUES and (text := self._usual_text(event)):
            self._values += 1
            return text, None
        return self._node(event, (*above, name))

    def _usual_text(self, event: Any) -> str | None:
        """Counts and returns the text of a scalar that needs no more thought, as nearly all do."""
        text: str | None = getattr(event, "value", None)
        if not text or event.anchor or event.tag or text in _NULLS or "${" in text or not text.isprintable():
            return None
        if (length := len(text)) > _LONGEST_TEXT or self._characters + length > _MOST_CHARACTERS:
            return None
        self._characters += length
        return text

    def _alias(self, event: Any, key: Key) -> Node:
        if (anchored := self._anchors.get(event.anchor)) is None:
            problem = f"bad YAML: the alias {event.anchor!r} has no anchor"
            raise InputError(self._place(event), problem, "Define it above, or quote a text that starts with *.")
        self._characters += anchored.characters
        self._count(anchored.values, len(key) + anchored.levels)
        return anchored.value, anchored.lines

    def _content(self, event: Any, key: Key) -> Node:
        self._count(1, len(key))
        kind = type(event).__name__
        if kind == "MappingStartEvent":
            return self._mapping(key)
        if kind == "SequenceStartEvent":
            return self._sequence(key)
        if event.tag == "tag:yaml.org,2002:null" or (event.value in _NULLS and event.implicit[0]):
            return None, None
        text = self._text(event, key)
        if "${" in text:
            text = _VARIABLE.sub(lambda match: self._variable(match[1], event, key), text)
        return text, None

    def _sequence(self, key: Key) -> tuple[list[Any], Lines]:
        items: list[Any] = []
        lines: Lines = {}
        while type(event := next(self._events)).__name__ != "SequenceEndEvent":
            item, below = self._inner(event, key, len(items))
            lines[len(items)] = event.start_mark.line + 1, below
            items.append(item)
        return items, lines

    def _mapping(self, key: Key) -> tuple[dict[str, Any], Lines]:
        own: dict[str, Any] = {}
        lines: Lines = {}
        merged: list[tuple[dict[str, Any], Lines]] = []
        while type(event := next(self._events)).__name__ != "MappingEndEvent":
            if (name := self._usual_text(event) or self._name(event, key)) in own:
                raise InputError(self._place(event), f"{name!r} is given twice", "Keep one of them.")
            value, below = self._inner(next(self._events), key, name)
            if name == "<<":
                merged += self._mappings_in(value, below, self._place(event, key))
            else:
                own[name] = value
                lines[name] = event.start_mark.line + 1, below
        if not merged:
            return own, lines
        all_values: dict[str, Any] = {}
        all_lines: Lines = {}
        for values, their_lines in (*reversed(merged), (own, lines)):
            all_values |= values
            all_lines |= their_lines
        return all_values, all_lines

    @staticmethod
    def _mappings_in(value: Any, lines: Lines | None, place: str) -> list[tuple[dict[str, Any], Lines]]:
        found = [(value, lines)]
        if isinstance(value, list):
            found = [(item, below) for item, (_, below) in zip(value, (lines or {}).values(), strict=True)]
        if not all(isinstance(item, dict) for item, _ in found):
            raise InputError(place, "`<<` cannot be merged", "Give it the alias of a mapping.")
        return [(item, below or {}) for item, below in found]

    def _name(self, event: Any, key: Key) -> str:
        if event.anchor is None and type(event).__name__ == "ScalarEvent":
            return self._text(event, key)
        if not isinstance(name := self._node(event, (*key, "?"))[0], str):
            raise InputError(self._place(event), "a key is not text", "Write `name: value`.")
        return name

    def _text(self, event: Any, key: Key) -> str:
        text: str = event.value
        self._characters += len(text)
        if len(text) > _LONGEST_TEXT:
            problem = f"the text has more than the limit of {_LONGEST_TEXT:,} characters"
            raise InputError(self._place(event, key), problem, "Shorten it, or close its quotes.")
        if text.isprintable():
            return text
        try:  # JSON spells a rare character as a pair of escapes
            text = text.encode("utf-16", "surrogatepass").decode("utf-16")
            if "\0" not in text:
                return text
        except UnicodeError:
            pass
        mend = "Remove it. For a plain backslash, use single quotes."
        raise InputError(self._place(event, key), "an escape in the text is of no character that can be used", mend)

    def _variable(self, name: str, event: Any, key: Key) -> str:
        if name not in os.environ and not self._allow_unset:
            raise InputError(self._place(event, key), f"the environment variable {name} is not set", "Set it.")
        value = os.environ.get(name, UNSET.format(name))
        self._characters += len(value)
        return value

    def _count(self, values: int, level: int) -> None:
        self._values += values
        if level > self._deepest:
            self._deepest = level
        if self._values > MOST_VALUES or level > _DEEPEST or self._characters > _MOST_CHARACTERS:
            limits = f"{MOST_VALUES:,} values, {_MOST_CHARACTERS:,} characters or {_DEEPEST} levels"
            mend = "Remove aliases and brackets; put many sites in a table."
            raise InputError(str(self._path), f"it unfolds too far, past the limit of {limits}", mend)

    def _place(self, event: Any, key: Key = ()) -> str:
        return place_of(self._path, event.start_mark.line + 1, key)
