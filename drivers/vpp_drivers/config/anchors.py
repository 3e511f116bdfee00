"""Lets libyaml read anchors with names such as `size-13.5`, which YAML allows and libyaml does not.

Each word that looks like such an anchor or alias is swapped for a plain stand-in before the text is parsed. Some of
those words are really part of a scalar, so the events get the words back, wherever they turn up.
"""

import re
from collections.abc import Iterator
from typing import Any
from uuid import uuid4

import yaml

from vpp_drivers.config.tree import MOST_VALUES

_WORD = re.compile(
    r"([&*](?<![^ \t\n\[{,:].)[^\x00-\x20\x7f-\x9f\u2028\u2029\ufeff\ufffe\uffff,\[\]{}]++[\[{]?)", re.DOTALL
)
_PLAIN_WORD = re.compile(r".[\w-]+:?", re.ASCII)
# Inside a scalar, these would be its end or an escape, which a stand-in must not hide.
_SYNTAX = re.compile(r"""\\|''|['"](?!\w)|:[\[{]?$""")


class HiddenSyntaxError(Exception):
    """A word that was taken for an anchor held the end of a scalar, or an escape."""


class StandIns:
    """With `boldly`, even a word that could end a scalar is taken for an anchor, as `&13"` is."""

    def __init__(self, text: str, boldly: bool = False) -> None:
        self._prefix = f"x{uuid4().hex[:10]}"  # no text holds it, not even by escapes
        self._pattern = re.compile(rf"{self._prefix}(\d+)(?:-|_ ?)")
        self._names: list[str] = []
        self._bold: set[int] = set()
        pieces = _WORD.split(text, maxsplit=MOST_VALUES)  # each anchor or alias is a value
        words = pieces[1::2]
        swapped = {word: self._stand_in(word, boldly) for word in dict.fromkeys(words)}
        pieces[1::2] = map(swapped.__getitem__, words)
        self._text = "".join(pieces)

    def events(self) -> Iterator[Any]:
        """Yields the events of the text as it was written. Raises `HiddenSyntaxError`, and what libyaml raises."""
        events = iter(yaml.CSafeLoader(self._text).get_event, None)
        return self._restored(events) if self._names else events

    def _stand_in(self, word: str, boldly: bool) -> str:
        if _PLAIN_WORD.fullmatch(word):
            return word
        number = len(self._names)
        if _SYNTAX.search(word):
            if not boldly:
                return word
            self._bold.add(number)
        self._names.append(name := word[1:].rstrip("[{"))
        bracket = word[1 + len(name) :]  # libyaml wants a space before it
        return f"{word[0]}{self._prefix}{number}" + (f"_ {bracket}" if bracket else "-")

    def _restored(self, events: Iterator[Any]) -> Iterator[Any]:
        prefix = self._prefix
        for event in events:
            if isinstance(event, yaml.NodeEvent):
                if event.anchor and prefix in event.anchor:
                    event.anchor = self._names[int(event.anchor[len(prefix) : -1])]
                if isinstance(event, yaml.ScalarEvent) and prefix in event.value:
                    event.value = self._as_written(event.value)
            yield event

    def _as_written(self, scalar: str) -> str:
        pieces = self._pattern.split(scalar)
        numbers = list(map(int, pieces[1::2]))
        if not self._bold.isdisjoint(numbers):
            raise HiddenSyntaxError
        pieces[1::2] = map(self._names.__getitem__, numbers)
        return "".join(pieces)
