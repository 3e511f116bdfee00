"""Brings sites that are listed and sites in a table to one form: columns with one row a battery."""

import logging
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from vpp.config.schema.sites import MOST_ARRAYS, ArraySpec, BatterySpec, SiteSpec, TaperStepSpec
from vpp.series.files.table import Table
from vpp.series.files.units import unit_in
from vpp_drivers.config.devices import DriverSpec
from vpp_drivers.config.document import Document, Key
from vpp_drivers.config.section import validate
from vpp_drivers.errors import InputError

log = logging.getLogger("vpp")

BATTERY_NUMBERS = (
    "capacity_kwh",
    "max_charge_kw",
    "max_discharge_kw",
    "charge_efficiency",
    "discharge_efficiency",
    "min_soc",
    "max_soc",
    "initial_soc",
    "standby_kw",
    "running_loss_kw",
)
SITE_LIMITS = ("import_limit_kw", "export_limit_kw", "inverter_limit_kw", "inverter_input_limit_kw")
SITE_FLAGS = {  # each with its default
    "pv_curtailable": False,
    "curtails_at_export_limit": False,
    "may_charge_from_grid": True,
    "may_export_from_battery": True,
    "export_only_solar": False,
}
SITE_NUMBERS = (*SITE_LIMITS, "inverter_pv_share", "peak_so_far_kw", *SITE_FLAGS)
_TEXTS = ("id", "tariff", "feeder", "aging", "markets", "charge_taper")
ARRAY_COLUMNS = [
    tuple(f"pv{number + 1 if number else ''}_{key}" for key in ArraySpec.model_fields) for number in range(MOST_ARRAYS)
]
_OF_ARRAY = {  # for each column: which of a site's arrays it is of, and the key
    column: (number, key)
    for number, columns in enumerate(ARRAY_COLUMNS)
    for column, key in zip(columns, ArraySpec.model_fields, strict=True)
}
_PLACE = ("latitude", "longitude")
_ROOF_NUMBERS = (*_PLACE, *_OF_ARRAY)
_DEVICE_COLUMNS = ("profile", "host", "port", "unit", "names", "conversion_efficiency", "flash_writes_per_day")
_METER_COLUMNS = ("meter_host", "meter_port", "meter_unit", "meter_positive")
_DRIVER_COLUMNS = ("driver", *_DEVICE_COLUMNS, *_METER_COLUMNS, "allow_no_watchdog")


@dataclass(frozen=True)
class Rows:
    """What is not given is NaN, or the empty text."""

    columns: dict[str, np.ndarray]
    direct: dict[int, DriverSpec]  # by row, with the battery's own device filled in
    place: Callable[[int, str], str]
    driver_place: Callable[..., str]  # a row, and any keys below its driver

    def refuse(self, wrong: np.ndarray, column: str, problem: str, mend: str) -> None:
        """Raise an error for the first wrong row. `{}` in the problem stands for its value."""
        if wrong.any():
            row = int(np.argmax(wrong))
            value = self.columns[column][row]
            shown = repr(value) if isinstance(value, str) else f"{value:g}"
            raise InputError(self.place(row, column), problem.replace("{}", shown), mend)


def listed_rows(sites: Sequence[SiteSpec], document: Document) -> Rows:
    first_use: dict[str, int] = {}
    for index, site in enumerate(sites):
        if (first := first_use.setdefault(site.id, index)) != index:
            problem = f"the id {site.id!r} is a duplicate of that of sites[{first}]"
            mend = "Give each site its own id; batteries behind one meter go in one site's list."
            raise InputError(document.place("sites", index, "id"), problem, mend)

    keys = [(s, b) for s, site in enumerate(sites) for b in range(len(site.batteries))]

    def place(row: int, column: str) -> str:
        site, battery = keys[row]
        if column in BatterySpec.model_fields:
            return document.place("sites", site, "batteries", battery, column)
        if column in _OF_ARRAY:
            return document.place("sites", site, "arrays", *_OF_ARRAY[column])
        return document.place("sites", site, column)

    def driver_place(row: int, *below: str) -> str:
        site, battery = keys[row]
        own: Key = ("sites", site, "batteries", battery, "device", *below)
        return document.place(*own) if below and document.has(*own) else document.place("sites", site, "driver", *below)

    def values(column: str) -> list[Any]:
        return [
            getattr(sites[s] if column in SiteSpec.model_fields else sites[s].batteries[b], column) for s, b in keys
        ]

    columns = {name: np.array(values(name), dtype=float) for name in (*BATTERY_NUMBERS, *SITE_NUMBERS, *_PLACE)}
    arrays = values("arrays")
    for name, (number, key) in _OF_ARRAY.items():
        columns[name] = np.array([getattr(own[number], key) if number < len(own) else None for own in arrays], float)
    for name in _TEXTS:
        spelt = _taper_text if name == "charge_taper" else _text
        columns[name] = np.array([spelt(value) for value in values(name)], dtype=object)
    direct = {}
    for row, (s, b) in enumerate(keys):
        driver, device = sites[s].driver, sites[s].batteries[b].device
        if driver is not None and driver.direct:
            direct[row] = driver.of(device)
        elif device is not None:
            where = document.place("sites", s, "batteries", b, "device")
            raise InputError(where, "it is for a site with a profile", "Remove it, or give the site such a driver.")
    return Rows(columns, direct, place, driver_place)


def _text(value: str | tuple[str, ...] | None) -> str:
    """A list is spelt as it is in a table's cell."""
    return (" ".join(value) or "none") if isinstance(value, tuple) else value or ""


def _taper_text(steps: Sequence[TaperStepSpec]) -> str:
    return " ".join(f"{step.above_soc!r}:{step.max_charge_kw!r}" for step in steps)


def table_rows(table: Table) -> Rows:
    known = (*_TEXTS, *BATTERY_NUMBERS, *SITE_NUMBERS, *_ROOF_NUMBERS, *_DRIVER_COLUMNS)
    table = table.named(known)
    table.allow_only(known)
    table.require("id", "capacity_kwh", "max_charge_kw", "max_discharge_kw")
    warn_of_footers(table)
    columns = {name: np.full(len(table), np.nan) for name in (*BATTERY_NUMBERS, *SITE_NUMBERS, *_ROOF_NUMBERS)}
    columns |= {name: np.full(len(table), "", dtype=object) for name in _TEXTS}
    for name in columns.keys() & table.columns:
        read = table.texts if name in _TEXTS else table.flags if name in SITE_FLAGS else partial(in_own_unit, table)
        columns[name] = _roof_numbers(table, name) if name in _ROOF_NUMBERS else read(name)

    def driver_place(row: int, *below: str) -> str:
        return table.place(row, "driver" if below in ((), ("type",)) else "_".join(below))

    return Rows(columns, _table_drivers(table, driver_place), table.place, driver_place)


def _roof_numbers(table: Table, name: str) -> np.ndarray:
    """A roof's pitch in % is not its tilt."""
    unit = ("kWp", "kwp?") if name.endswith("kwp") else ("degrees", "(°|deg(rees?)?) ?[ne]?")
    refuse_other_unit(table, name, *unit)
    codes, texts = table.categories(name)
    for row in np.flatnonzero(np.array([text.endswith("%") for text in texts], dtype=bool)[codes])[:1]:
        raise InputError(table.place(row, name), "it cannot be in %", f"Give it in {unit[0]}.")
    return table.numbers(name)


def refuse_other_unit(table: Table, name: str, unit: str, spellings: str) -> None:
    """Is for a column that is not converted. `spellings` is a pattern for what its header may have in brackets."""
    for stated in re.findall(r"[(\[]\s*(.*?)\s*[)\]]", table.spelled(name)):
        if stated not in ("", "-") and not re.fullmatch(spellings, stated, re.IGNORECASE):
            place = f"{table.name}, column {table.spelled(name)}"
            raise InputError(place, f"it cannot be in {stated}", f"Give it in {unit}.")


def warn_of_footers(table: Table) -> None:
    """A last row that starts with a word such as `Sum` is taken for a footer, though it may be a site's."""
    for note in table.notes:
        log.warning("%s: %s If it is a row of the table, move it above the last one.", table.name, note)


def in_own_unit(table: Table, name: str) -> np.ndarray:
    """From the unit in the header to the one in the column's name: kW, kWh or a fraction."""
    values, stated, own = table.numbers(name), unit_in(table.spelled(name)), unit_in(name)
    place = f"{table.name}, column {table.spelled(name)}"
    if stated is None and own is not None:
        raise InputError(place, "the header states no unit", f"Name the column {name}.")
    if stated is None:
        return values
    if stated.kind != (own.kind if own else "percent"):
        raise InputError(place, f"{name} cannot be in {stated.text}", f"Give it in {own.text if own else '%'}.")
    if stated.kind == "percent":
        if any(text.endswith("%") for text in table.categories(name)[1]):
            return np.where([text.endswith("%") for text in table.texts(name)], values, values / 100)
        if 0 < np.nanmax(values, initial=0) <= 1:
            problem = "the header says %, but the values look like fractions"
            raise InputError(place, problem, "Remove the % from the header, or write it in each cell.")
    return values / (1 / stated.factor)


def _table_drivers(table: Table, place: Callable[..., str]) -> dict[int, DriverSpec]:
    cells = {name: table.texts(name) for name in _DRIVER_COLUMNS if name in table.columns}
    plain_mqtt = np.ones(len(table), dtype=bool)
    for name, texts in cells.items():
        plain_mqtt &= (texts == "") | ((texts == "mqtt") & (name == "driver"))

    drivers = {}
    for row in np.flatnonzero(~plain_mqtt).tolist():
        given: dict[str, Any] = {name: texts[row] for name, texts in cells.items() if texts[row]}
        meter = {name.removeprefix("meter_"): given.pop(name) for name in _METER_COLUMNS if name in given}
        given |= {"type": given.pop("driver", "mqtt"), "meter": meter or None}
        drivers[row] = validate(DriverSpec, given, partial(place, row))
    return drivers
