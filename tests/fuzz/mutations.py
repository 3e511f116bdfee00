"""Spoils sound values, trees and bytes, as typing, exporting and broken senders do."""

import copy
import json
import re

NUMBERS = (
    *(0, -0.0, 1, -1, 0.5, 100, 1700, 65_536, 20_300_613, 2**31, 2**63, 10**400),
    *(5e-324, 1e-300, 1e-9, 1e-6, 0.001, 1e6, 1e9, -1e9, 1e12, -1e12, 9e14, 1e15, 9.9e37, 1e308, -1e308),
    *(float("nan"), float("inf")),
)
TIMES = (
    *("0001-01-01T00:00:00Z", "0001-01-01T00:00:00+14:00", "1969-12-31T23:59:59Z", "1970-01-01T00:00:00Z"),
    *("2040-01-07T00:00:00Z", "2199-12-31T23:00:00Z", "2300-01-01T00:00:00Z", "2030-03-10T02:30", "2030-02-30"),
    *("9999-12-31T23:59:59", "9999-12-31T23:59:59Z", "9999-12-31T23:59:59.999999Z", "9999-12-31T23:59:59-12:00"),
)
DURATIONS = ("0", "1ms", "50ms", "1s", "7s", "10s", "1d", "366d", "3660d", "36600d", "999999999d", "0.0001s")
TEXTS = (
    "",
    " ",
    "Sum",
    "a\nb",
    "\0",
    "\ud800",
    "é" * 200,
    "x" * 5000,
    "a/" * 2500,
    "..",
    "/",
    "~nobody",
    "${",
    "²",
    "٣",
)
SHAPES = (None, True, [], {}, [[]], [None], {"file": "absent.csv"}, {"": ""})
_JUNK = (*(bytes([byte]) for byte in b"\0\xff\n\r\t \"',;:-{}[]<>&*!|#%\\9e."), b"\\UFFFFFFFF", b"<<: ", b"&a ", b"*a")


def odd_value(random, sound):
    """Mostly of the sound value's own kind, so that it gets past the first checks."""
    if random.random() < 0.2:
        return random.choice(random.choice((NUMBERS, TIMES, DURATIONS, TEXTS, SHAPES)))
    if not isinstance(sound, str):
        return random.choice(NUMBERS if isinstance(sound, int | float) else SHAPES)
    if re.match(r"\d{4}-", sound):
        return random.choice(TIMES)
    return random.choice(DURATIONS if re.fullmatch(r"\d+[a-z]+", sound) else TEXTS)


def spoiled_tree(random, sound):
    tree = copy.deepcopy(sound)
    for _ in range(random.choice((1, 1, 2, 3))):
        places = list(_places(tree))
        leaves = [(holder, key) for holder, key in places if not isinstance(holder[key], dict | list)]
        for holder, key in random.sample(leaves if leaves and random.random() < 0.85 else places, min(1, len(places))):
            if random.random() < 0.1:
                del holder[key]
            else:
                holder[key] = copy.deepcopy(odd_value(random, holder[key]))
    return tree


def stretched_tree(random, sound, accepts):
    """Moves several numbers, times and durations at once, each to an odd value that `accepts` lets through."""
    tree = copy.deepcopy(sound)
    places = [
        (holder, key) for holder, key in _places(tree) if re.fullmatch(r"[\d.]+[a-z]*|\d{4}-.*", str(holder[key]))
    ]
    for holder, key in random.sample(places, 16):
        before, holder[key] = holder[key], odd_value(random, holder[key])
        if not accepts(tree):
            holder[key] = before
    return tree


def spoiled_bytes(random, sound):
    data = sound
    for _ in range(random.randint(1, 3)):
        at = random.randrange(len(data) + 1)
        data = data[:at] + random.choice(_JUNK) * random.choice((0, 1, 1, 1, 300)) + data[at + random.randrange(6) :]
    return data[: random.randrange(len(data) + 1)] if random.random() < 0.1 else data


def spoiled_json(random, sound):
    if random.random() < 0.15:
        return spoiled_bytes(random, json.dumps(sound, indent=1).encode())
    return json.dumps(spoiled_tree(random, sound), indent=1).encode()


def spoiled_text(random, sound):
    """Changes a cell of a table, or the text of an XML element."""
    if random.random() < 0.3:
        return spoiled_bytes(random, sound.encode())
    for _ in range(random.choice((1, 1, 2))):
        cell = random.choice(list(re.finditer(r"[^,<>\n]+(?=[,<\n])", sound)))
        odd = odd_value(random, 1 if re.fullmatch(r"[\d.]+", cell[0]) else cell[0])
        sound = f"{sound[: cell.start()]}{odd}{sound[cell.end() :]}"
    return sound.encode(errors="replace")


def _places(tree):
    for key, value in tree.items() if isinstance(tree, dict) else enumerate(tree):
        yield tree, key
        if isinstance(value, dict | list):
            yield from _places(value)
