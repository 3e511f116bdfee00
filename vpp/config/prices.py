"""Builds tariffs and markets, reading the files that they name."""

import math
from pathlib import Path

import numpy as np

from vpp.config.document import Document
from vpp.config.scalars import minute_of_day
from vpp.config.schema import ColumnSpec, ConfigSpec, MarketSpec, PriceColumnSpec, RegulationSpec, ScheduleSpec, divides
from vpp.errors import InputError
from vpp.forecast.prices import Published
from vpp.markets import DEFAULT_MEAN_SIGNAL, Rules
from vpp.planning.portfolio import Market, Tariff
from vpp.series.files import read_series
from vpp.series.prices import Constant, Period, Series, Stamped, Timetable
from vpp.series.slots import span
from vpp.series.table import Table, read_table

_PER_MW = 1e-3
_ANY = (-math.inf, math.inf)


class PriceReader:
    """Reads each file once."""

    def __init__(self, spec: ConfigSpec, document: Document) -> None:
        self._spec = spec
        self._document = document
        self._tables: dict[Path, Table] = {}

    def tariff(self, name: str) -> Tariff:
        spec = self._spec.tariffs[name]
        return Tariff(
            name,
            self._series(spec.import_price, 1, ("tariffs", name, "import_price")),
            self._series(spec.export_price, 1, ("tariffs", name, "export_price")),
        )

    def markets(self) -> tuple[Market, ...]:
        markets = []
        if (regulation := self._spec.markets.regulation) is not None:
            markets.append(self._regulation(regulation))
        if (reserve := self._spec.markets.reserve) is not None:
            rules = self._rules("reserve", reserve, reserve.backing, two_way=False)
            markets.append(Market(rules, self._series(reserve.price, _PER_MW, ("markets", "reserve", "price"))))
        return tuple(markets)

    def _regulation(self, spec: RegulationSpec) -> Market:
        def series(name: str, scale: float, bounds: tuple[float, float] = _ANY) -> Series:
            return self._series(getattr(spec, name), scale, ("markets", "regulation", name), bounds)

        mean_signal = DEFAULT_MEAN_SIGNAL
        if spec.signal is not None:
            signal = self._stamped(spec.signal, ("markets", "regulation", "signal"), (-1, 1)).steps.value
            mean_signal = float(np.nanmean(np.abs(signal)))
        return Market(
            self._rules("regulation", spec, spec.backing, two_way=True),
            capacity_price=series("capacity_price", _PER_MW),
            performance_price=series("performance_price", _PER_MW),
            mileage_ratio=series("mileage_ratio", 1, (0, math.inf)),
            performance_score=series("performance_score", 1, (0, 1)),
            wear_per_kw_h=None if spec.wear_cost_per_mw_h is None else spec.wear_cost_per_mw_h * _PER_MW,
            mean_signal=mean_signal,
        )

    def _rules(self, name: str, spec: MarketSpec, backing_s: float, two_way: bool) -> Rules:
        if not divides(interval_s := self._spec.planning.interval, spec.block):
            raise InputError(
                self._document.place("markets", name, "block"),
                f"a block of {span(spec.block)} is not a whole number of intervals",
                f"Use a multiple of {span(interval_s)}, or change planning.interval.",
            )
        largest_kw = math.inf if spec.max_offer_kw is None else spec.max_offer_kw
        return Rules(name, two_way, spec.block, backing_s / 3600, spec.min_offer_kw, largest_kw, spec.gate_closure)

    def _series(
        self,
        spec: float | ScheduleSpec | ColumnSpec,
        scale: float,
        key: tuple[str, ...],
        bounds: tuple[float, float] = _ANY,
    ) -> Series:
        """`scale` is for typed numbers; a file has a unit of its own."""
        zone = self._spec.timezone
        if isinstance(spec, ColumnSpec):
            stamped = self._stamped(spec, key, bounds)
            if spec.known == "always":
                return stamped
            _, _, minute = spec.known.partition(" ")
            return Published(stamped, minute_of_day(minute) if minute else None, spec.timezone or zone)
        if isinstance(spec, ScheduleSpec):
            self._check_range(np.array([spec.default, *(period.price for period in spec.periods)]), bounds, key)
            periods = tuple(Period(p.start, p.to, p.days, p.price * scale) for p in spec.periods)
            return Timetable(spec.default * scale, periods, zone)
        self._check_range(np.array([spec]), bounds, key)
        return Constant(spec * scale)

    def _stamped(self, spec: ColumnSpec, key: tuple[str, ...], bounds: tuple[float, float]) -> Stamped:
        path = self._document.file(spec.file, *key, "file")
        if path not in self._tables:
            self._tables[path] = read_table(path)
        scale = _PER_MW if isinstance(spec, PriceColumnSpec) and spec.unit.startswith("per_mw") else 1
        zone = spec.timezone or self._spec.timezone
        stamped = read_series(self._tables[path], spec.column, scale, zone, self._spec.planning.interval)
        if np.isnan(stamped.steps.value).all():
            raise InputError(f"{path}, column {spec.column}", "every cell is empty", "Fill it in, or name another.")
        self._check_range(stamped.steps.value, bounds, key)
        return stamped

    def _check_range(self, values: np.ndarray, bounds: tuple[float, float], key: tuple[str, ...]) -> None:
        low, high = bounds
        if len(wrong := values[(values < low) | (values > high)]):
            mend = f"Give values from {low:g} to {high:g}." if high < math.inf else f"Give values of at least {low:g}."
            raise InputError(self._document.place(*key), f"{wrong[0]:g} is out of range", mend)
