"""A price that is used only once it is published, and forecast until then."""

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
        analogues, days = self._earlier_days(slots, now)
        expected = analogues.mean(days)[:, 0]
        if self.outside is not None:
            expected = np.where(np.isnan(given := self.outside.mean(slots, now)), expected, given)
        return np.where(known, self.series.mean(slots, now), expected)

    def quantiles(self, slots: Slots, now: float) -> np.ndarray:
        """[slot, quantile]. Those of a known price are all alike."""
        unknown = slots.edges[1:] > self._known_until(now)
        return self.mean(slots, now)[:, None] + spread(self._earlier_days(slots, now)[1])[0] * unknown[:, None]

    def gap(self, slots: Slots, now: float) -> InputError | None:
        missing = np.isnan(self.mean(slots, now))
        if not missing.any():
            return None
        until = self._known_until(now)
        published = slots.edges[1:][missing][0] <= until
        return self.series.gap(slots if published else bins_before(until), now)

    def _earlier_days(self, slots: Slots, now: float) -> tuple[Analogues, np.ndarray]:
        until = self._known_until(now)
        analogues, past = Analogues.of(slots, until, self.zone), bins_before(until)
        return analogues, analogues.members(np.roll(self.series.mean(past, now), int(past.start // BIN_S))[:, None])

    def _known_until(self, now: float) -> float:
        if self.day_ahead_minute is None:
            ends_ms = self.series.steps.end_ms
            running = np.searchsorted(ends_ms, 1000 * now, side="right")
            return min(now, self.series.steps.start_ms[running] / 1000) if running < len(ends_ms) else now
        local = datetime.fromtimestamp(now, self.zone)
        days = 2 if 60 * local.hour + local.minute >= self.day_ahead_minute else 1
        return datetime.combine(local.date() + timedelta(days), time(), self.zone).timestamp()
