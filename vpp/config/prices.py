"""Builds tariffs and markets, reading the files that they name."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from vpp.config.schema.prices import ColumnSpec, MarketSpec, PriceColumnSpec, RegulationSpec, ReserveSpec, ScheduleSpec
from vpp.config.schema.root import ConfigSpec
from vpp.forecast.prices import Published
from vpp.markets import DEFAULT_MEAN_SIGNAL, Rules
from vpp.markets.events import WHOLE_FLEET, Event
from vpp.planning.portfolio import Market, Tariff
from vpp.series.files import read_events, read_series
from vpp.series.prices import Constant, Period, Series, Stamped, Timetable
from vpp.series.slots import span
from vpp.series.table import Table, read_table
from vpp_drivers.config.document import Document
from vpp_drivers.config.scalars import divides, minute_of_day
from vpp_drivers.errors import InputError, suggest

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
            spec.peak_price_per_kw,
            instant_netting=spec.netting == "instant",
        )

    def markets(self) -> tuple[Market, ...]:
        markets = []
        if (regulation := self._spec.markets.regulation) is not None:
            markets.append(self._regulation(regulation))
        if (reserve := self._spec.markets.reserve) is not None:
            markets.append(self._reserve(reserve))
        return tuple(markets)

    def energy_price(self) -> Series | None:
        spec = self._spec.markets.energy
        return None if spec is None else self._series(spec.price, _PER_MW, ("markets", "energy", "price"))

    def balancing(self) -> Market | None:
        if (spec := self._spec.markets.balancing) is None:
            return None
        return Market(
            self._rules("balancing", spec, spec.block, two_way=False),
            self._series(spec.price, _PER_MW, ("markets", "balancing", "price")),
            self._series(spec.spot_price, _PER_MW, ("markets", "balancing", "spot_price")),
            awards=spec.awards,
            shortfall_price=_per_kw(spec.shortfall_price_per_mw_h),
            threshold=spec.threshold * _PER_MW,
        )

    def events(self) -> Iterator[Event]:
        feeders = list(self._spec.feeders)
        for name, spec in self._spec.markets.events.items():
            start, end = (t.replace(tzinfo=t.tzinfo or self._spec.timezone).timestamp() for t in (spec.start, spec.to))
            if end <= start:
                raise InputError(
                    self._document.place("markets", "events", name, "to"), "it is not after from", "Correct it."
                )
            if spec.feeder is not None and spec.feeder not in feeders:
                place = self._document.place("markets", "events", name, "feeder")
                raise InputError(place, f"the feeder {spec.feeder!r} is unknown", suggest(spec.feeder, feeders))
            yield Event(
                *(name, start, end, WHOLE_FLEET if spec.feeder is None else feeders.index(spec.feeder)),
                limit_kw=math.inf if spec.limit_kw is None else spec.limit_kw,
                reduction_kw=-math.inf if spec.reduction_kw is None else spec.reduction_kw,
                price_per_kwh=spec.price * _PER_MW,
            )

    def _reserve(self, spec: ReserveSpec) -> Market:
        calls = None
        if spec.calls is not None:
            table = read_table(self._document.file(spec.calls.file, "markets", "reserve", "calls", "file"))
            calls = read_events(table, spec.calls.timezone or self._spec.timezone)
        return Market(
            self._rules("reserve", spec, spec.backing, two_way=False),
            self._series(spec.price, _PER_MW, ("markets", "reserve", "price")),
            awards=spec.awards,
            shortfall_price=_per_kw(spec.shortfall_price_per_mw_h),
            recorded=calls,
            ramp_s=spec.ramp,
        )

    def _regulation(self, spec: RegulationSpec) -> Market:
        def series(name: str, scale: float, bounds: tuple[float, float] = _ANY) -> Series:
            return self._series(getattr(spec, name), scale, ("markets", "regulation", name), bounds)

        signal, mean_signal = None, DEFAULT_MEAN_SIGNAL
        if spec.signal is not None:
            signal = self._stamped(spec.signal, ("markets", "regulation", "signal"), (-1, 1)).steps
            mean_signal = float(np.nanmean(np.abs(signal.value)))
        return Market(
            self._rules("regulation", spec, spec.backing, two_way=True),
            capacity_price=series("capacity_price", _PER_MW),
            performance_price=series("performance_price", _PER_MW),
            mileage_ratio=series("mileage_ratio", 1, (0, math.inf)),
            performance_score=series("performance_score", 1, (0, 1)),
            wear_per_kw_h=_per_kw(spec.wear_cost_per_mw_h),
            mean_signal=mean_signal,
            awards=spec.awards,
            shortfall_price=_per_kw(spec.shortfall_price_per_mw_h),
            recorded=signal,
            scoring=spec.scoring,
            min_paid_score=spec.min_paid_score,
        )

    def _rules(self, name: str, spec: MarketSpec, backing_s: float, two_way: bool) -> Rules:
        if not divides(interval_s := self._spec.planning.interval, spec.block):
            raise InputError(
                self._document.place("markets", name, "block"),
                f"a block of {span(spec.block)} is not a whole number of intervals",
                f"Use a multiple of {span(interval_s)}, or change planning.interval.",
            )
        largest_kw = math.inf if spec.max_offer_kw is None else spec.max_offer_kw
        step_kw = spec.offer_step_kw
        smallest_kw = math.ceil(spec.min_offer_kw / step_kw - 1e-9) * step_kw if step_kw else spec.min_offer_kw
        return Rules(name, two_way, spec.block, backing_s / 3600, smallest_kw, largest_kw, spec.gate_closure, step_kw)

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
            outside = None
            if spec.forecast_column is not None:
                outside = self._stamped(spec.model_copy(update={"column": spec.forecast_column}), key, bounds)
            return Published(stamped, minute_of_day(minute) if minute else None, spec.timezone or zone, outside)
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


def _per_kw(per_mw: float | None) -> float | None:
    return None if per_mw is None else per_mw * _PER_MW
