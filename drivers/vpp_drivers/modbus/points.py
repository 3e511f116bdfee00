"""SunSpec points: where each lies in its model, and how its registers become a value."""

import json
import math
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Any

# struct format, and the raw value that means "not implemented"
_TYPES: dict[str, tuple[str, int | None]] = {
    "int16": (">h", -0x8000),
    "sunssf": (">h", -0x8000),
    "uint16": (">H", 0xFFFF),
    "count": (">H", 0xFFFF),
    "enum16": (">H", 0xFFFF),
    "bitfield16": (">H", 0xFFFF),
    "int32": (">i", -0x8000_0000),
    "uint32": (">I", 0xFFFF_FFFF),
    "enum32": (">I", 0xFFFF_FFFF),
    "bitfield32": (">I", 0xFFFF_FFFF),
    "acc32": (">I", 0),
    "acc64": (">Q", 0),
    "uint64": (">Q", 0xFFFF_FFFF_FFFF_FFFF),
    "float32": (">f", None),
}


@dataclass(frozen=True)
class SunSpecPoint:
    offset: int  # from the model's ID register
    size: int
    type: str
    scale: str | None  # the point that holds its power of ten
    units: str = ""

    def decode(self, data: bytes, first_offset: int) -> float | None:
        """Returns the unscaled value, from the registers of its model that begin at `first_offset`."""
        layout, absent = _TYPES[self.type]
        (raw,) = struct.unpack_from(layout, data, 2 * (self.offset - first_offset))
        return None if raw == absent or not math.isfinite(raw) else raw

    def encode(self, raw: float) -> list[int]:
        """Raises `struct.error` if the value does not fit."""
        data = struct.pack(_TYPES[self.type][0], raw if self.type == "float32" else round(raw))
        return list(struct.unpack(f">{self.size}H", data))


def decode_text(words: Sequence[int]) -> str:
    return as_bytes(words).split(b"\0")[0].decode(errors="replace").strip()


@cache
def model_points(model_id: int, length: int) -> Mapping[str, SunSpecPoint]:
    """The points that a model of this length holds, from the standard's definitions.

    Those of model 160's modules are named `DCW.0`, `DCW.1` and so on.
    """
    group = json.loads((files("sunspec2") / "models" / "json" / f"model_{model_id}.json").read_bytes())["group"]
    points: dict[str, SunSpecPoint] = {}
    end = _lay_out(group["points"], 0, "", points)
    if model_id == 160:
        module = group["groups"][0]["points"]
        for number in range((length + 2 - end) // sum(point["size"] for point in module)):
            end = _lay_out(module, end, f".{number}", points)
    return {name: point for name, point in points.items() if point.offset + point.size <= length + 2}


def standard_point(model_id: int, name: str) -> SunSpecPoint | None:
    """A point as the standard defines it, if it is of a type that is read here."""
    try:
        points = model_points(model_id, 1000)
    except FileNotFoundError:
        return None
    point = points.get(name) or points.get(f"{name}.0")
    return point if point is not None and point.type in (*_TYPES, "string") else None


def _lay_out(definitions: list[dict[str, Any]], offset: int, suffix: str, points: dict[str, SunSpecPoint]) -> int:
    for definition in definitions:
        points[definition["name"] + suffix] = SunSpecPoint(
            offset, definition["size"], definition["type"], definition.get("sf"), definition.get("units", "")
        )
        offset += definition["size"]
    return offset


def as_bytes(words: Sequence[int]) -> bytes:
    return struct.pack(f">{len(words)}H", *words)
