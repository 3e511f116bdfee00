"""Reads a table of recorded forecasts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vpp.config.recorded_doubts import doubts_of_recorded
from vpp.config.rows import refuse_other_unit
from vpp.config.schema.forecast import RecordedSpec
from vpp.forecast.recorded import Issues, RecordedForecasts
from vpp.forecast.roofs import Roofs
from vpp.metering.plausibility import too_large
from vpp.planning.portfolio import Portfolio
from vpp.series.feeds.open_meteo import VARIABLES
from vpp.series.files.cells import Table
from vpp.series.files.contents import flow_unit, in_kw, sites_of_rows, with_site
from vpp.series.files.layout import Layout
from vpp.series.files.selection import chosen_rows
from vpp.series.files.stacking import stack_steps
from vpp.series.files.table import read_table
from vpp.series.files.timeline import read_timeline
from vpp.series.sky import HOUR_S, QUANTITIES
from vpp.series.steps import Steps
from vpp_drivers.config.document import Document
from vpp_drivers.errors import InputError

_POWER = ("load_kw", "pv_kw")
_PLACE_NAMES = ("latitude", "lat"), ("longitude", "lon", "lng", "long")
_LIGHT_UNIT, _AIR_UNIT = ("W/m²", r"w ?/ ?m\^?[2²]"), ("°C", "°?c")
_FARTHEST_KM, _EARTH_KM = 100.0, 6371.0


@dataclass(frozen=True)
class RecordedFile:
    """It may be large and the running service does not use it, so it is read when it is first wanted."""

    spec: RecordedSpec
    document: Document
    portfolio: Portfolio
    roofs: Roofs

    @property
    def forecasts(self) -> RecordedForecasts:
        """Raises `InputError`."""
        return self._contents[0]

    @property
    def notes(self) -> list[str]:
        """What of the file is passed over, or can hardly be meant. Raises `InputError`."""
        return self._contents[1]

    @cached_property
    def _contents(self) -> tuple[RecordedForecasts, list[str]]:
        path = self.document.file(self.spec.file, "forecast", "recorded", "file")
        table = chosen_rows(read_table(path, self.spec.choice(self.portfolio.zone)))
        table = with_site(table).named(["issued", "latitude", "longitude", *_POWER])
        table.require("issued")
        weather = [_weather_column(table, *names) for names in zip(QUANTITIES, VARIABLES, strict=True)]
        has_power = any(name in table.headers for name in _POWER)
        if weather[0] is None and not has_power:
            mend = f"Add or rename one; it has {', '.join(table.columns[:25])}."
            raise InputError(table.name, "there is no column pv_kw, load_kw or ghi_w_m2", mend)
        if has_power and len(self.portfolio.fleet.sites) > 1:
            table.require("site")
        subject, of_site = self._subjects(table)
        if not (of_site >= 0).any():
            raise InputError(table.name, "it has no row for any site of the fleet", "Check its sites or its places.")
        issues = _IssueRows(table, subject, of_site)
        forecasts = RecordedForecasts(
            self.spec.fresh_for,
            self._power(table, issues) if has_power else None,
            None if weather[0] is None else self._weather(table, issues, weather),
        )
        doubts = doubts_of_recorded(table, [*_POWER, *weather], forecasts, self.portfolio.fleet.sites.id)
        return forecasts, [f"{self.spec.file}: {doubt}" for doubt in doubts]

    def _subjects(self, table: Table) -> tuple[np.ndarray, np.ndarray]:
        """Returns each row's subject and each site's: the site, the nearest place, or else the whole fleet."""
        site_ids = self.portfolio.fleet.sites.id
        if "site" in table.headers:
            site, rows = sites_of_rows(table, site_ids)[0], np.arange(len(site_ids))
            return site, np.where(np.isin(rows, site), rows, -1)
        north, east = (next(filter(None, map(table.find, names)), None) for names in _PLACE_NAMES)
        if north is None and east is None:
            return np.zeros(len(table), dtype=int), np.zeros(len(site_ids), dtype=int)
        from scipy.spatial import KDTree  # it takes a while to load

        latitude, longitude = _degrees(table, north, "latitude", 90), _degrees(table, east, "longitude", 180)
        places, place = np.unique(latitude + 1j * longitude, return_inverse=True)
        placed, of_site = ~np.isnan(self.roofs.latitude), np.full(len(site_ids), -1)
        homes_km = _in_space_km(self.roofs.latitude[placed], self.roofs.longitude[placed])
        away_km, nearest = KDTree(_in_space_km(places.real, places.imag)).query(homes_km)
        of_site[placed] = np.where(away_km <= _FARTHEST_KM, nearest, -1)
        return place, of_site

    def _power(self, table: Table, rows: "_IssueRows") -> Issues:
        columns, fleet = [name if name in table.headers else None for name in _POWER], self.portfolio.fleet
        stacked = rows.stacked(columns, self.portfolio.interval_s)
        in_kws = [
            each if n is None else in_kw(each, flow_unit(table, n)) for n, each in zip(columns, stacked, strict=True)
        ]
        issues = rows.issues(in_kws)
        site = issues.subject[issues.issue] if "site" in table.headers else np.zeros_like(issues.issue)
        for quantity, row in np.argwhere(np.abs(issues.values) > fleet.largest_flow_kw[site])[:1]:
            problem = f"{fleet.sites.id[site[row]]}: {too_large(_POWER[quantity], issues.values[quantity, row])}"
            raise InputError(table.name, problem, "Give the forecast in kW.")
        return issues

    def _weather(self, table: Table, rows: "_IssueRows", columns: Sequence[str | None]) -> Issues:
        ghi = columns[0] or ""
        if not self.roofs.has_arrays.any():
            mend = "Give the sites their place and arrays, or record their power as pv_kw."
            raise InputError(f"{table.name}, column {table.spelled(ghi)}", "no site has PV arrays to use it", mend)
        if ghi.startswith(VARIABLES[0]) and self.spec.stamps is None:
            mend = "Add `stamps: end` beside the file, or `stamps: start` if you have moved them."
            problem = "Open-Meteo stamps radiation with the end of its hour, and nothing says that this table does"
            raise InputError(f"{table.name}, column {table.spelled(ghi)}", problem, mend)
        for column, allowed in zip(columns, QUANTITIES.values(), strict=True):
            if column is not None:
                refuse_other_unit(
                    table, column, *(_AIR_UNIT if allowed is QUANTITIES["temperature_c"] else _LIGHT_UNIT)
                )
                for row in np.flatnonzero(allowed.excludes(values := table.numbers(column)))[:1]:
                    raise InputError(table.place(row, column), f"{values[row]:g} is out of range", allowed.mend)
        return rows.issues(rows.stacked(columns, HOUR_S))


class _IssueRows:
    """A table's rows, grouped by their subject and their time of issue. A row of subject -1 is passed over."""

    def __init__(self, table: Table, subject: np.ndarray, of_site: np.ndarray) -> None:
        used = subject >= 0
        issues, issue = np.unique(subject[used] + 1j * _issued(table)[used], return_inverse=True)
        self._subject, self._issued, self._of_site = issues.real.astype(int), issues.imag, of_site
        self._issue = np.full(len(table), -1, dtype=np.int32)
        self._issue[used] = issue
        headers = {key: header for key, header in table.headers.items() if key != "issued"}
        self._table = replace(table, data=table.data.drop_columns("issued"), headers=headers)

    def stacked(self, columns: Sequence[str | None], lone_step_s: float) -> list[Steps]:
        """Returns a series for each issue, for each column. A column that is None has no values."""
        given = [column for column in columns if column is not None]
        stacked, _ = stack_steps(self._table, given, self._issue, len(self._issued), lone_step_s)
        nothing = replace(stacked[0], value=np.full_like(stacked[0].value, np.nan))
        return [nothing if column is None else stacked[given.index(column)] for column in columns]

    def issues(self, stacked: Sequence[Steps]) -> Issues:
        times = stacked[0]
        order = np.argsort(times.start_ms, kind="stable")
        issue = np.repeat(np.arange(len(times)), np.diff(times.first))[order]
        values = np.array([steps.value[order] for steps in stacked])
        return Issues(
            self._subject, self._issued, issue, times.start_ms[order], times.end_ms[order], values, self._of_site
        )


def _issued(table: Table) -> np.ndarray:
    """Each distinct text is read once. In an hour that the clocks repeat, it needs its offset."""
    codes, _ = table.categories("issued")
    _, first_rows, code = np.unique(codes, return_index=True, return_inverse=True)
    distinct = table.keeping(np.isin(np.arange(len(table)), first_rows))
    distinct = replace(distinct, choice=replace(table.choice, stamps="start"))
    nothing = np.zeros(len(distinct), dtype=np.int32)
    times = read_timeline(distinct, Layout("issued"), nothing, nothing.astype(bool)).ms / 1000
    return times[np.argsort(np.argsort(first_rows))][code]


def _degrees(table: Table, column: str | None, name: str, most: int) -> np.ndarray:
    table.require(column := column or name)
    degrees = table.numbers(column)
    for row in np.flatnonzero(~(np.abs(degrees) <= most))[:1]:
        raise InputError(table.place(row, column), f"it is not a {name}", f"Give degrees from -{most} to {most}.")
    return degrees


def _weather_column(table: Table, own_name: str, open_meteos: str) -> str | None:
    """It may have the unit in its header or not, and may be named as Open-Meteo names it."""
    return next(filter(None, map(table.find, (own_name, own_name.partition("_")[0], open_meteos))), None)


def _in_space_km(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    north, east = np.radians(latitude), np.radians(longitude)
    return _EARTH_KM * np.column_stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])
