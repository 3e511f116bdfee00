"""Reads ENTSO-E's price documents (A44)."""

import re
from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime
from xml.etree.ElementTree import Element

from vpp.series.files.cells import NoDataError, Table
from vpp.series.files.formats.json_records import table_of
from vpp.series.files.limits import MOST_TREE_CELLS, check_limit
from vpp.series.files.publishers import ENTSOE_DOCUMENT
from vpp.series.slots import DAY_S, stamp
from vpp_drivers.errors import InputError

_LABELS = {
    "area": "in_Domain.mRID",
    "contract": "contract_MarketAgreement.type",
    "sequence": "classificationSequence_AttributeInstanceComponent.position",
}
_HELD_UNTIL_NEXT = "A03"  # the curve type that leaves out a point which repeats the one before
_MOST_STEPS = MOST_TREE_CELLS // 20
_LONGEST_PERIOD_S = 367 * DAY_S  # the last price would hold until a mistyped end


def read_entsoe(root: Element, name: str) -> Table:
    """Raises ValueError for a damaged value."""
    records: list[dict[str, object]] = []
    for series, period, steps in _periods(root, name):
        labels = {label: _text(series, tag) for label, tag in _LABELS.items()}
        labels["unit"] = f"{_text(series, 'currency_Unit.name')}/{_text(series, 'price_Measure_Unit.name') or 'MWH'}"
        labels["resolution"] = _text(period, "resolution")
        records += ({"start": stamp(start), "end": stamp(end), "price": price, **labels} for start, end, price in steps)
    if records:
        return replace(table_of(records, name, "XML"), publisher=ENTSOE_DOCUMENT)
    reason = " ".join(_text(root, "Reason/text").split())
    if re.search("unauthori[sz]ed|token|not valid|invalid|exceed|mandatory|not allowed", reason, re.IGNORECASE):
        raise InputError(name, f"ENTSO-E refused the request: {reason[:200]!r}", "Correct the request.")
    raise NoDataError(name, "ENTSO-E has no prices for this area and time", "Try again once they are published.")


def _periods(root: Element, name: str) -> list[tuple[Element, Element, list[tuple[float, float, float]]]]:
    """Checks every period before the slow work on any, since a few bytes can stand for a year of prices."""
    found, count = [], 0
    for series in root.iter("TimeSeries"):
        for period in series.iter("Period"):
            steps = list(_steps(period, _text(series, "curveType") == _HELD_UNTIL_NEXT))
            check_limit(name, count := count + len(steps), _MOST_STEPS, "prices")
            found.append((series, period, steps))
    return found


def _steps(period: Element, held: bool) -> Iterator[tuple[float, float, float]]:
    moments = (datetime.fromisoformat(_text(period, f"timeInterval/{edge}")) for edge in ("start", "end"))
    start, end = (moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() for moment in moments)
    if not (resolution := re.fullmatch(r"PT([1-9]\d*)([MH])", _text(period, "resolution"))):
        raise ValueError(f"the resolution is {_text(period, 'resolution')!r}")
    if end - start > _LONGEST_PERIOD_S:
        raise ValueError(f"a period ends at {_text(period, 'timeInterval/end')}, over a year after its start")
    step_s = int(resolution[1]) * (60 if resolution[2] == "M" else 3600)
    count, points = int((end - start) // step_s), period.findall("Point")
    prices = {int(_text(point, "position")): float(_text(point, "price.amount")) for point in points}
    if count > _MOST_STEPS or len(prices) < len(points) or not all(1 <= position <= count for position in prices):
        raise ValueError("the points do not fit their period")
    price = None
    for position in range(1, count + 1):
        if (price := prices.get(position, price if held else None)) is not None:
            yield start + (position - 1) * step_s, start + position * step_s, price


def _text(element: Element, path: str) -> str:
    return element.findtext(path, "").strip()
