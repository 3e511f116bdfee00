"""Finds the environment variables that a document names and that are not set, where it was read without them."""

import re
from collections.abc import Iterator
from typing import Any

from vpp_drivers.config.document import Document, Key
from vpp_drivers.config.tree import UNSET
from vpp_drivers.errors import InputError

_MARKED = re.compile(UNSET.format(r"(\w+)"))


def unset_variables(document: Document, *key: str | int) -> Iterator[tuple[Key, InputError]]:
    """Yields the key of each value, at this key or below it, that lacks a variable, and the error that says so."""
    value = document.values
    for part in key:
        try:
            value = value[part]
        except (LookupError, TypeError):
            return
    for found, name in _marks(value, key, set()):
        yield found, InputError(document.place(*found), f"the environment variable {name} is not set", "Set it.")


def require_variables(document: Document, *key: str | int) -> None:
    """Raises `InputError` if a value at this key, or below it, lacks a variable."""
    for _, error in unset_variables(document, *key):
        raise error


def _marks(value: Any, key: Key, whole: set[int]) -> Iterator[tuple[Key, str]]:
    """`whole` has the texts that lack nothing, since aliases can repeat a long one very often."""
    if isinstance(value, dict | list):
        for part, inner in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _marks(inner, (*key, part), whole)
    elif isinstance(value, str) and id(value) not in whole:
        if match := _MARKED.search(value):
            yield key, match[1]
        else:
            whole.add(id(value))
