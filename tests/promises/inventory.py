"""An inventory gives, for each subject, a set of names. A released one is a text file with a line for each subject."""

from collections import defaultdict

from tests.promises.stage import RELEASED

_JSON_TYPES = {bool: "boolean", int: "number", float: "number", str: "text", list: "list", dict: "object"}


def empty():
    return defaultdict(set)


def released(name):
    lines = (RELEASED / "inventory" / f"{name}.txt").read_text().splitlines()
    return {subject: set(names.split()) for subject, _, names in (line.rpartition(" ->") for line in lines)}


def text_of(inventory):
    return "".join(" ".join([subject, "->", *sorted(inventory[subject])]) + "\n" for subject in sorted(inventory))


def losses(name, present):
    """What the released inventory has and the present one lacks. What has been added does not count."""
    promised = released(name)
    assert promised, f"the inventory of {name} is empty"
    lost = [subject for subject in promised if subject not in present]
    for subject in promised.keys() & present.keys():
        lost += [f"{subject} -> {each}" for each in promised[subject] - present[subject]]
    return sorted(lost)


def json_keys(value, path=""):
    """Each key at any depth, as `items[].soc`, and again with its type where it is not null, as `items[].soc:number`."""
    keys = {f"{path}:{_JSON_TYPES[type(value)]}"} if path and value is not None else set()
    if isinstance(value, dict):
        for key, inner in value.items():
            below = f"{path}.{key}" if path else key
            keys |= {below} | json_keys(inner, below)
    elif isinstance(value, list):
        for inner in value:
            keys |= json_keys(inner, f"{path}[]")
    return keys


def concise(inventory):
    """Without the bare name of each key that is also there with a type."""
    return {
        subject: names - {name.rpartition(":")[0] for name in names if ":" in name}
        for subject, names in inventory.items()
    }
