"""Formats points as InfluxDB's line protocol, several times faster than the client's `Point` does."""

import re
from collections.abc import Iterable
from functools import lru_cache

from vpp.storage.point import Point

# No escape brings a line break or a last backslash back whole from a tag. Ids hold neither; other names may.
_IN_TAG = str.maketrans({",": r"\,", "=": r"\=", " ": r"\ ", "\\": "_", "\n": "_", "\r": "_"})
_IN_TEXT = str.maketrans({'"': r"\"", "\\": r"\\"})
# A line's series, its fields, in which a quoted text may hold a line break, and its time. Or else anything.
_LINE = re.compile(rb'(?:[^ \\\n]|\\.)++ (?:[^ "\n]|"(?:[^"\\]|\\.)*+")++ -?\d+\n|[^\n]*\n|.+', re.DOTALL)


def lines_of(points: Iterable[Point]) -> list[str]:
    """With millisecond stamps. A point with no known field has no line.

    The names of measurements, tags and fields are the service's own, and need no escapes.
    """
    return [
        f"{point.measurement}{''.join(map(_tag, point.tags.items()))} {fields} {point.time_ms}\n"
        for point in points
        if (fields := _fields(point))
    ]


def split_lines(text: bytes, points: int) -> list[bytes]:
    """Parts the joined lines of this many points again."""
    lines = text.splitlines(keepends=True)
    return lines if len(lines) == points else _LINE.findall(text)


def _fields(point: Point) -> str:
    return ",".join(
        [
            f'{name}="{value.translate(_IN_TEXT)}"' if isinstance(value, str) else f"{name}={value!r}"
            for name, value in point.known_fields().items()
        ]
    )


@lru_cache(maxsize=1 << 16)
def _tag(tag: tuple[str, str]) -> str:
    name, value = tag
    return f",{name}={value.translate(_IN_TAG)}" if value else ""
