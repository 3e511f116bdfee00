"""A price that is used only once it is published, and forecast until then."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, time, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from vpp.forecast.typical_day import BIN_S, Analogues, bins_before, spread
from vpp.series.prices import Stamped
from vpp.series.slots import Slots
from vpp_drivers.errors import InputError


@dataclass(frozen=True)
class Published:
    """Tomorrow's values are known from `day_ahead_minute` of the local day; without one, each after its delivery."""

    series: Stamped
    day_ahead_minute: int | None
    zone: ZoneInfo
    outside: Stamped | None = None  # someone else's forecast, which is used where it has values

    def mean(self, slots: Slots, now: float) -> np.ndarray:
        known = slots.edges[1:] <= self._known_until(now)
        if known.all():
            return self.series.mean(slots, now)
        analogues, days = _earlier_days(self.series, slots, self._known_until(now), self.zone)
        expected = analogues.mean(days)[:, 0]
        if self.outside is not None:
            expected = np.where(np.isnan(given := self.outside.mean(slots, now)), expected, given)
        return np.where(known, self.series.mean(slots, now), expected)

    def quantiles(self, slots: Slots, now: float) -> np.ndarray:
        """[slot, quantile]. Those of a known price are all alike."""
        unknown = slots.edges[1:] > self._known_until(now)
        _, days = _earlier_days(self.series, slots, self._known_until(now), self.zone)
        return self.mean(slots, now)[:, None] + spread(days)[0] * unknown[:, None]

    def gap(self, slots: Slots, now: float) -> InputError | None:
        missing = np.isnan(self.mean(slots, now))
        if not missing.any():
            return None
        until = self._known_until(now)
        published = slots.edges[1:][missing][0] <= until
        return self.series.gap(slots if published else bins_before(until), now)

    def _known_until(self, now: float) -> float:
        if self.day_ahead_minute is None:
            ends_ms = self.series.steps.end_ms
            running = np.searchsorted(ends_ms, 1000 * now, side="right")
            return min(now, self.series.steps.start_ms[running] / 1000) if running < len(ends_ms) else now
        local = datetime.fromtimestamp(now, self.zone)
        days = 2 if 60 * local.hour + local.minute >= self.day_ahead_minute else 1
        return datetime.combine(local.date() + timedelta(days), time(), self.zone).timestamp()


@dataclass(frozen=True)
class Fed:
    """A series that grows. What it lacks from now on is forecast, but what has been and gone is never made up."""

    latest: Callable[[], Stamped]
    zone: ZoneInfo
    published: Callable[[Stamped], Published] | None = None  # if it also says when it is known, as a backtest needs

    def mean(self, slots: Slots, now: float) -> np.ndarray:
        series = self.latest()
        values = (series if self.published is None else self.published(series)).mean(slots, now)
        last_end = series.steps.end_ms[-1] / 1000 if len(series.steps.end_ms) else -np.inf
        # The days before the last value are the best guide, unless that value is a stray one beyond a gap.
        for ends in (last_end, series.steps.unbroken_until(now)):
            if ends > -np.inf and (ahead := np.isnan(values) & (slots.edges[1:] > max(ends, now))).any():
                analogues, days = _earlier_days(series, slots, ends, self.zone)
                values = np.where(ahead, analogues.mean(days)[:, 0], values)
        return values

    def gap(self, slots: Slots, now: float) -> InputError | None:
        return self.latest().gap(slots, now) if np.isnan(self.mean(slots, now)).any() else None


def _earlier_days(series: Stamped, slots: Slots, until: float, zone: ZoneInfo) -> tuple[Analogues, np.ndarray]:
    analogues, past = Analogues.of(slots, until, zone), bins_before(until)
    return analogues, analogues.members(np.roll(series.mean(past, until), int(past.start // BIN_S))[:, None])
