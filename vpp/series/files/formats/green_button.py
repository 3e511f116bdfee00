"""Reads Green Button (ESPI) interval readings of electricity."""

from dataclasses import replace
from xml.etree.ElementTree import Element

from vpp.series.files.cells import Table
from vpp.series.files.formats.json_records import table_of
from vpp.series.files.publishers import GREEN_BUTTON
from vpp.series.slots import stamp
from vpp_drivers.errors import InputError

_UNITS = {"72": "Wh", "38": "W"}
_CHANNELS = {"1": "delivered", "19": "received", "4": "net"}
_REGISTERS = ("1", "2", "3", "9")  # ways of accumulating whose values are running totals


def read_green_button(root: Element, name: str) -> Table:
    """Raises ValueError for a damaged value."""
    entries = list(root.iter("entry")) or [root]
    types, readings, points = (_holding(entries, tag) for tag in ("ReadingType", "MeterReading", "UsagePoint"))
    records = []
    for entry in _holding(entries, "IntervalBlock"):
        kind = _reading_type(_owner(entry, readings), types, name)
        unit, flow = _UNITS.get(_text(kind, "uom")), _text(kind, "flowDirection") or "1"
        if unit is None or _text(kind, "accumulationBehaviour") in _REGISTERS:
            continue  # gas, water, or no interval's own energy
        point = _owner(entry, points)
        site = "" if point is None else point.findtext("title", "").strip() or "".join(_links(point, "self")[:1])
        scale = 10.0 ** int(_text(kind, "powerOfTenMultiplier") or 0)
        for reading in entry.iter("IntervalReading"):
            start, length_s = (
                int(_text(reading, "start")),
                int(_text(reading, "duration") or _text(kind, "intervalLength")),
            )
            records.append(
                {"start": stamp(start), "end": stamp(start + length_s), "value": float(_text(reading, "value")) * scale}
                | {"site": site, "channel": _CHANNELS.get(flow, flow), "unit": unit}
            )
    if not records:
        raise InputError(name, "it holds no intervals of electricity in Wh or W", "Download the electricity usage.")
    return replace(table_of(records, name, "XML"), publisher=GREEN_BUTTON)


def _holding(entries: list[Element], tag: str) -> list[Element]:
    return [entry for entry in entries if entry.find(f".//{tag}") is not None]


def _links(entry: Element, *relations: str) -> list[str]:
    return [link.get("href", "").rstrip("/") for link in entry.findall("link") if link.get("rel") in relations]


def _owner(block: Element, candidates: list[Element]) -> Element | None:
    """The entry under whose address the block's own lies, or that links to the block."""
    own = _links(block, "self", "up")
    for candidate in candidates:
        below = tuple(f"{link}/" for link in _links(candidate, "self"))
        if any(link.startswith(below) or link in _links(candidate, "related") for link in own):
            return candidate
    return candidates[0] if len(candidates) == 1 else None


def _reading_type(reading: Element | None, types: list[Element], name: str) -> Element:
    related = [] if reading is None else _links(reading, "related")
    if len(found := [kind for kind in types if set(_links(kind, "self")) & set(related)] or types) != 1:
        raise InputError(name, "some readings have no ReadingType to give their unit", "Download the whole file again.")
    return found[0]


def _text(element: Element, tag: str) -> str:
    return element.findtext(f".//{tag}", "").strip()
