"""Forecasts that someone else made. While one is fresh, it replaces the service's own where it has values."""

from dataclasses import dataclass, replace

import numpy as np

from vpp.forecast.demand import Forecast
from vpp.series.profiles import Profiles
from vpp.series.slots import Slots, to_ms
from vpp.series.steps import Steps

_CLOCK_AHEAD_S = 60.0


@dataclass(frozen=True)
class SiteForecast:
    issued: float
    slots: Slots
    kw: np.ndarray  # [load or PV, slot]; NaN where it says nothing


@dataclass(frozen=True)
class OutsideForecasts:
    """A site's own message outranks the fleet's file."""

    fresh_for_s: float
    file: tuple[float, Profiles] | None  # with the time at which it was written
    messages: dict[int, SiteForecast]  # by the site's row

    def applied_to(self, own: Forecast, slots: Slots, now: float) -> Forecast:
        """The spread stays the site's own."""
        kw = [own.load_kw.copy(), own.pv_kw.copy()]
        if self.file is not None and self._is_fresh(self.file[0], now):
            for values_kw, steps in zip(kw, (self.file[1].load_kw, self.file[1].pv_kw), strict=True):
                np.copyto(values_kw, given_kw := steps.mean(slots), where=~np.isnan(given_kw))
        if fresh := {row: message for row, message in self.messages.items() if self._is_fresh(message.issued, now)}:
            edges_ms = [to_ms(message.slots.edges) for message in fresh.values()]
            first = np.cumsum([0, *(len(message.slots) for message in fresh.values())])
            spans_ms = np.concatenate([ms[:-1] for ms in edges_ms]), np.concatenate([ms[1:] for ms in edges_ms])
            for values_kw, sent_kw in zip(kw, np.hstack([message.kw for message in fresh.values()]), strict=True):
                given_kw = Steps(first, *spans_ms, sent_kw).mean(slots)
                values_kw[list(fresh)] = np.where(np.isnan(given_kw), values_kw[list(fresh)], given_kw)
        return replace(own, load_kw=kw[0], pv_kw=kw[1])

    def _is_fresh(self, issued: float, now: float) -> bool:
        return -_CLOCK_AHEAD_S <= now - issued <= self.fresh_for_s
