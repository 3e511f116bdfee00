"""A price that is used only once it is published, and forecast until then."""

from dataclasses import dataclass
from datetime import datetime, time, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from vpp.forecast.typical_day import TypicalDay, bins_before
from vpp.series.prices import Stamped
from vpp.series.slots import Slots
from vpp_drivers.errors import InputError


@dataclass(frozen=True)
class Published:
    """Tomorrow's values are known from `day_ahead_minute` of the local day; without one, each after its delivery."""

    series: Stamped
    day_ahead_minute: int | None
    zone: ZoneInfo

    def mean(self, slots: Slots, now: float) -> np.ndarray:
        until = self._known_until(now)
        past = bins_before(until)
        typical = TypicalDay.of(self.series.mean(past, now), past.start)
        return np.where(slots.edges[1:] <= until, self.series.mean(slots, now), typical.over(slots))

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
