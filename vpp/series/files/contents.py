"""Turns a table into profiles, events or times."""

import re
from dataclasses import replace
from unicodedata import normalize
from zoneinfo import ZoneInfo

import numpy as np

from vpp.series.files.cells import Table
from vpp.series.files.choice import option
from vpp.series.files.headers import column_key, without_brackets
from vpp.series.files.layout import Layout
from vpp.series.files.selection import chosen_rows
from vpp.series.files.stacking import stack_steps
from vpp.series.files.timeline import read_timeline
from vpp.series.files.units import Unit, settled_unit
from vpp.series.profiles import Profiles
from vpp.series.slots import stamp, to_ms
from vpp.series.steps import Steps
from vpp_drivers.errors import InputError
from vpp_drivers.ranges import FLOW_KW

_QUANTITIES = ("load_kw", "pv_kw")
_WIDE_QUANTITY = r"(load|pv)(?:[\W_]+(?:[km]?wh?))?"
_WIDE = (
    re.compile(rf"(?P<site>.+?)[\s_.:/|-]+{_WIDE_QUANTITY}\W*", re.IGNORECASE),
    re.compile(rf"{_WIDE_QUANTITY}[\s_.:/|-]+(?P<site>.+?)(?:[\s_]+[km]?wh?)?\s*", re.IGNORECASE),
)


def in_zone(table: Table, zone: ZoneInfo) -> Table:
    """`zone` is for stamps whose zone is known in no other way."""
    return replace(table, choice=replace(table.choice, default_zone=zone))


def read_profiles(table: Table, site_ids: np.ndarray, zone: ZoneInfo, lone_step_s: float) -> Profiles:
    """Rows of sites outside the fleet are passed over."""
    table = with_site(chosen_rows(in_zone(table, zone))).named(_QUANTITIES)
    if "site" not in table.headers and (wide := _wide_columns(table, site_ids)):
        return _in_range(Profiles(table.name, site_ids, *_read_wide(table, wide, len(site_ids), lone_step_s)))
    if "site" not in table.headers and len(site_ids) == 1:
        site = np.zeros(len(table), dtype=np.int32)
    else:
        site, _ = sites_of_rows(table, site_ids)
    table.require(*_QUANTITIES)
    stacked, _ = stack_steps(table, _QUANTITIES, site, len(site_ids), lone_step_s)
    load_kw, pv_kw = (
        in_kw(steps, flow_unit(table, column)) for steps, column in zip(stacked, _QUANTITIES, strict=True)
    )
    return _in_range(Profiles(table.name, site_ids, load_kw, pv_kw))


def _in_range(profiles: Profiles) -> Profiles:
    for name, steps in zip(_QUANTITIES, (profiles.load_kw, profiles.pv_kw), strict=True):
        for row in np.flatnonzero(FLOW_KW.excludes(steps.value))[:1]:
            site = profiles.site_ids[steps.first.searchsorted(row, side="right") - 1]
            place = f"{profiles.file}, {name} of site {site} at {stamp(steps.start_ms[row] / 1000)}"
            raise InputError(place, f"{steps.value[row]:g} kW is out of range", FLOW_KW.mend)
    return profiles


def with_site(table: Table) -> Table:
    """The column of sites may also be called `site_id` or `id`."""
    table = table.named(["site"])
    if "site" in table.headers or (other := table.find("site_id") or table.find("id")) is None:
        return table
    keys = ["site" if key == other else key for key in table.columns]
    return replace(
        table, data=table.data.rename_columns(keys), headers=dict(zip(keys, table.headers.values(), strict=True))
    )


def sites_of_rows(table: Table, site_ids: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Each row's site, or -1, and the names that are of no site."""
    table.require("site")
    codes, names = table.categories("site")
    if "" in names:
        place = table.place(int(np.argmax(names[codes] == "")), "site")
        raise InputError(place, "the cell is empty", "Name the site in every row.")
    places = _places(site_ids)
    known = np.array([places.get(name, -1) for name in names], dtype=np.int32)
    return known[codes], sorted(names[known < 0])


def flow_unit(table: Table, column: str) -> Unit:
    place = f"{table.name}, column {table.spelled(column)}"
    unit = settled_unit(table.unit(column), table.choice.unit, place)
    if unit is None or unit.kind not in ("power", "energy"):
        mend = f"Put W, kW, Wh or kWh in the header, or give {option('unit', 'kW')}."
        raise InputError(place, "the unit of power or energy is unknown", mend)
    return unit


def in_kw(steps: Steps, unit: Unit) -> Steps:
    """Energy is spread evenly over its step."""
    if unit.kind == "energy":
        return replace(steps, value=steps.value * (unit.factor * 3_600_000) / (steps.end_ms - steps.start_ms))
    return steps if unit.factor == 1 else replace(steps, value=steps.value / (1 / unit.factor))


def read_times(table: Table, column: str, zone: ZoneInfo) -> np.ndarray:
    if not len(table):
        return np.zeros(0)
    nothing = np.zeros(len(table), dtype=np.int32)
    # Several rows may share a time here, so an hour that comes twice is told apart within each market.
    series = table.categories("market")[0] if "market" in table.headers else nothing
    table = replace(table, choice=replace(table.choice, default_zone=zone, stamps="start"))
    return read_timeline(table, Layout(column), series, nothing.astype(bool)).ms / 1000


def read_events(table: Table, zone: ZoneInfo) -> Steps:
    """1 from each start to its end. The columns are `start` and `end`, or `event_start` and `event_end`."""
    table = chosen_rows(table)
    names = [table.find(f"event_{name}") or table.find(name) or name for name in ("start", "end")]
    table.require(*names)
    start_ms, end_ms = (to_ms(read_times(table, name, zone)) for name in names)
    if (backward := end_ms < start_ms).any():
        place = table.place(int(np.argmax(backward)), names[1])
        raise InputError(place, "the event ends before it starts", "Correct one of the two.")
    order = np.argsort(start_ms)
    return Steps.single(start_ms[order], np.maximum.accumulate(end_ms[order]), np.ones(len(order)))


def _places(site_ids: np.ndarray) -> dict[str, int]:
    """Some systems save an accented letter as two characters. A name spelled exactly as an id still means that id."""
    exact = {name: row for row, name in enumerate(site_ids)}
    accented = [(name, row) for name, row in exact.items() if not name.isascii()]
    return {
        spelled: row for name, row in accented for spelled in (normalize("NFC", name), normalize("NFD", name))
    } | exact


def _wide_columns(table: Table, site_ids: np.ndarray) -> dict[tuple[str, int], str]:
    """By quantity and site, the columns named like `home-01 load (kW)` or `pv_kw_home-01`."""
    places = {column_key(name): row for row, name in enumerate(site_ids)} | _places(site_ids)
    found: dict[tuple[str, int], str] = {}
    for key, header in table.headers.items():
        for match in filter(None, (form.fullmatch(without_brackets(header).strip()) for form in _WIDE)):
            quantity = next(part for part in match.groups() if part.lower() in ("load", "pv")).lower()
            site = places.get(match["site"], places.get(column_key(match["site"])))
            if site is not None and found.setdefault((quantity, site), key) != key:
                problem = f"another column also holds the {quantity} of {site_ids[site]}"
                raise InputError(f"{table.name}, column {header}", problem, "Remove one of them.")
    return found


def _read_wide(table: Table, wide: dict[tuple[str, int], str], count: int, lone_step_s: float) -> list[Steps]:
    columns = list(wide.values())
    stacked, _ = stack_steps(table, columns, np.zeros(len(table), dtype=np.int32), 1, lone_step_s)
    times = stacked[0]
    kw = {quantity: np.full((count, len(times.value)), np.nan) for quantity in ("load", "pv")}
    for ((quantity, site), column), steps in zip(wide.items(), stacked, strict=True):
        kw[quantity][site] = in_kw(steps, flow_unit(table, column)).value
    first, start_ms, end_ms = (
        len(times.value) * np.arange(count + 1),
        np.tile(times.start_ms, count),
        np.tile(times.end_ms, count),
    )
    return [Steps(first, start_ms, end_ms, values.ravel()) for values in kw.values()]
