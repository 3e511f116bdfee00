"""Compares inventories. An inventory gives a set of names for each subject, such as the flags of each command."""

import csv
import json
from collections import defaultdict

REQUIRED = "required:"  # marks a name that the user must give
_JSON_TYPES = {bool: "boolean", int: "number", float: "number", str: "text", list: "list", dict: "object"}


def empty():
    return defaultdict(set)


def read(path):
    lines = path.read_text().splitlines()
    return {subject: set(names.split()) for subject, _, names in (line.rpartition(" ->") for line in lines)}


def text_of(inventory):
    """Gives each subject a line. A name that is also there with its type is written only with it."""
    lines = []
    for subject, names in sorted(inventory.items()):
        typed = {name.rpartition(":")[0] for name in names if name.rpartition(":")[2] in _JSON_TYPES.values()}
        lines.append(" ".join([subject, "->", *sorted(names - typed)]) + "\n")
    return "".join(lines)


def breaks(promised, present):
    """Lists what has vanished, and what a user must now give who did not have to. No other change counts."""
    assert promised, "the recorded inventory is empty"
    found = [f"{subject} is gone" for subject in promised if subject not in present]
    for subject in promised.keys() & present.keys():
        lost = promised[subject] - present[subject]
        added = present[subject] - promised[subject]
        found += [f"{subject} has lost {name}" for name in lost if not name.startswith(REQUIRED)]
        found += [f"{subject} now needs {name.removeprefix(REQUIRED)}" for name in added if name.startswith(REQUIRED)]
    return sorted(found)


def json_keys(value, path=""):
    """Gives each key at any depth, as `items[].soc`, and unless it is null also with its type, as `soc:number`."""
    keys = {f"{path}:{_JSON_TYPES[type(value)]}"} if path and value is not None else set()
    if isinstance(value, dict):
        for key, inner in value.items():
            below = f"{path}.{key}" if path else key
            keys |= {below} | json_keys(inner, below)
    elif isinstance(value, list):
        for inner in value:
            keys |= json_keys(inner, f"{path}[]")
    return keys


def names_in(path):
    """Gives the keys of a JSON file or the columns of a CSV file. Of any other file, only its existence counts."""
    if path.suffix == ".json":
        return json_keys(json.loads(path.read_text()))
    if path.suffix == ".csv":
        return set(next(csv.reader(path.read_text().splitlines())))
    return set()
