"""Builds the flexible loads, from the sites' lists and from a table."""

import re
from collections.abc import Callable, Collection, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from vpp.config.rows import in_own_unit, warn_of_footers
from vpp.config.schema.root import ConfigSpec
from vpp.config.schema.sites import LoadSpec
from vpp.model.fleet import Fleet
from vpp.model.loads import Loads
from vpp.series.files.table import read_table
from vpp.series.slots import DAY_S
from vpp_drivers.config.document import Document
from vpp_drivers.config.scalars import ID_MEND, SAFE_ID
from vpp_drivers.config.section import validate
from vpp_drivers.errors import InputError, suggest

_NUMBERS = ("max_kw", "energy_kwh", "shed_price_per_kwh")
_COLUMNS = ("site", "id", *_NUMBERS, "min_kw", "may_use_battery", "unbroken", "from", "to", "days")
Given = tuple[str, LoadSpec, Callable[[str], str]]  # its site, its keys, and the place of each


class ConfiguredLoads(NamedTuple):
    loads: Loads
    places: list[Callable[[str], str]]  # [load]: where each of its keys was given


def read_loads(spec: ConfigSpec, document: Document, fleet: Fleet, direct_sites: Collection[str]) -> ConfiguredLoads:
    found: dict[tuple[int, str], LoadSpec] = {}
    places = {}
    for site, load, place in (*_listed(spec, document), *_tabled(spec, document)):
        if (row := fleet.row_of.get(site)) is None:
            raise InputError(place("site"), f"the site {site!r} is unknown", suggest(site, fleet.row_of))
        if not SAFE_ID.fullmatch(load.id):
            raise InputError(place("id"), f"{load.id!r} cannot be an id", ID_MEND)
        if site in direct_sites:
            mend = "Remove the load, or give the site driver: {type: mqtt}."
            raise InputError(place("id"), "a load is commanded over the MQTT protocol, which its site lacks", mend)
        if found.setdefault((row, load.id), load) is not load:
            raise InputError(place("id"), f"{site} has another load named {load.id!r}", "Give each its own id.")
        places[row, load.id] = place
    keys = sorted(found, key=lambda key: key[0])
    return ConfiguredLoads(_as_columns(keys, [found[key] for key in keys]), [places[key] for key in keys])


def _as_columns(keys: list[tuple[int, str]], loads: list[LoadSpec]) -> Loads:
    """`keys` has each load's site and id."""
    opens_s, closes_s = (60.0 * np.array([getattr(load, name) % 1440 for load in loads]) for name in ("start", "to"))
    numbers = (np.array([getattr(load, name) for load in loads], dtype=float) for name in _NUMBERS)
    max_kw, energy_kwh, shed_price = (np.where(np.isnan(values), np.inf, values) for values in numbers)
    return Loads(
        np.array([row for row, _ in keys], dtype=int),
        np.array([name for _, name in keys], dtype=object),
        *(max_kw, energy_kwh, shed_price, opens_s, closes_s + DAY_S * (closes_s <= opens_s)),
        days=np.array([sum(1 << day for day in set(load.days)) for load in loads], dtype=int),
        min_kw=np.array([load.min_kw for load in loads], dtype=float),
        may_use_battery=np.array([load.may_use_battery for load in loads], dtype=bool),
        unbroken=np.array([load.unbroken for load in loads], dtype=bool),
    )


def _listed(spec: ConfigSpec, document: Document) -> Iterator[Given]:
    for number, site in enumerate(spec.sites if isinstance(spec.sites, tuple) else ()):
        for index, load in enumerate(site.loads):
            yield site.id, load, partial(document.place, "sites", number, "loads", index)


def _tabled(spec: ConfigSpec, document: Document) -> Iterator[Given]:
    if spec.loads is None:
        return
    path = document.file(spec.loads.file, "loads", "file")
    table = read_table(path, spec.loads.choice(None), may_be_empty=True).named(_COLUMNS)
    table.allow_only(_COLUMNS)
    table.require("site", "id", "max_kw")
    warn_of_footers(table)
    if not len(table):
        return
    read = dict.fromkeys(("max_kw", "min_kw", "energy_kwh"), partial(in_own_unit, table))
    read |= {"shed_price_per_kwh": partial(table.numbers)}
    read |= dict.fromkeys(("may_use_battery", "unbroken"), partial(table.flags))
    cells = {name: read.get(name, table.texts)(name).tolist() for name in table.columns}

    def place(row: int, column: str = "id", *_: object) -> str:
        return table.place(row, column)

    for row in range(len(table)):
        given = {name: values[row] for name, values in cells.items() if str(values[row]) not in ("", "nan")}
        if "days" in given:
            given["days"] = re.findall(r"[^\s,;]+", given["days"])
        yield given.pop("site", ""), validate(LoadSpec, given, partial(place, row)), partial(place, row)
