"""Estimates what each site draws apart from its batteries, which is what every limit is kept against."""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from vpp.control.outbox import Outbox
from vpp.model.absent import or_zero
from vpp.model.fleet import Fleet
from vpp.model.readings import Readings
from vpp.model.rows import RowState, per_load, per_site
from vpp_drivers.law import clip
from vpp_drivers.net_load import NetLoadEstimator

_STRAYS_AFTER_S = 12.0  # longer than the slowest device takes to answer a command
_SURELY_STRAYS_AFTER_S = 22.0  # that device is read just before it is written, so its answer shows a cycle later still
_SPANS_S = (_STRAYS_AFTER_S, _SURELY_STRAYS_AFTER_S)
_SAME_TIME_S = 1e-3
_LAST_READING_COUNTS_S = 3600.0


@dataclass(frozen=True)
class SiteFlows:
    """Each array is [site], with no absent value."""

    net_load_kw: np.ndarray  # load less PV; zero at a site that is silent or off grid
    pv_kw: np.ndarray
    unheard_export_kw: np.ndarray | float = 0.0  # the most that is expected of a silent site
    unheard_import_kw: np.ndarray | float = 0.0  # likewise, and of a load that is just being given its power back
    stray_kw: np.ndarray | float = 0.0  # what a site keeps giving beyond what its command says
    sure_stray_kw: np.ndarray | float = 0.0  # what it has given for so long that it is not merely late
    clipped_kw: np.ndarray | float = 0.0  # the PV that its inverter is taken to cut at its rating, during a probe
    held_back_kw: np.ndarray | float = 0.0  # likewise, at the export limit
    unbacked_kw: np.ndarray | None = None  # the load that may not use a battery; minus infinity where none runs
    sellable_kw: np.ndarray | None = None  # what it may export beyond its PV; infinite where that is free

    def counted_kw(self, sign: int) -> np.ndarray:
        """Returns the net load to count against a shared limit on export (1) or on import (-1).

        A silent site's battery may or may not cover its net load, so that counts only where it adds to the flow.
        A site that strays makes room only once that is sure.
        """
        unheard_kw = -self.unheard_export_kw if sign > 0 else self.unheard_import_kw
        stray_kw = (np.maximum if sign > 0 else np.minimum)(self.stray_kw, self.sure_stray_kw)
        return self.net_load_kw - stray_kw + unheard_kw


class FlowWatch(RowState):
    """Remembers the last few seconds of each site's meter."""

    _estimator: NetLoadEstimator = per_site(np.nan)
    _last_load_kw: np.ndarray = per_site(0.0)
    _last_pv_kw: np.ndarray = per_site(0.0)  # as far as is known, what it would be with no limit
    _last_flexible_kw: np.ndarray = per_load(np.nan)  # as each load reported
    _last_house_kw: np.ndarray = per_site(0.0)  # its load without the flexible ones
    _last_heard: np.ndarray = per_site(-np.inf)
    _recent_kw: dict[float, np.ndarray] = per_site(0.0)  # what was due and what was given, at each recent step
    _read_at: np.ndarray = per_site(-np.inf)  # the time of the reading that was last compared with what was due
    _due_when_read_kw: dict[float, np.ndarray] = per_site(0.0)  # the least and the most, over each span before it

    def __init__(self, fleet: Fleet, period_s: float, command_lifetime_s: float) -> None:
        super().__init__(fleet)
        self._period_s = period_s
        self._command_lifetime_s = command_lifetime_s
        self._estimator = NetLoadEstimator(len(fleet.sites))
        self._recent_kw = {}
        self._due_when_read_kw = {span_s: np.zeros((2, len(fleet.sites))) for span_s in _SPANS_S}

    def flows(self, readings: Readings, forecast_kw: np.ndarray, curtailing: np.ndarray) -> SiteFlows:
        """A silent site counts with its forecast, and for an hour or if it has none with its last net load too.

        Against an import limit, its flexible loads count at full power for as long as they may be running.
        """
        pv_kw, heard = or_zero(readings.pv_kw), readings.reporting
        if len(self.fleet.loads):  # or a load that stops as its battery slows is taken for the echo of a late meter
            self._estimator.expect(self.fleet.sum_of_loads(or_zero(readings.load_kw - self._last_flexible_kw)))
            self._last_flexible_kw = readings.load_kw
        # PV counts with the batteries, since control moves both, and a meter may see either late.
        load_kw = self._estimator.update(
            readings.time, readings.grid_kw, self.fleet.by_site @ readings.battery_kw + pv_kw
        )
        net_load_kw = load_kw - pv_kw
        self._last_load_kw = np.where(heard, load_kw, self._last_load_kw)
        self._last_house_kw = np.where(heard, load_kw - readings.flexible_kw, self._last_house_kw)
        self._last_pv_kw = np.where(heard & ~curtailing, pv_kw, np.maximum(self._last_pv_kw, pv_kw))
        self._last_heard = np.where(heard, readings.time, self._last_heard)
        if heard.all():
            return SiteFlows(net_load_kw * readings.on_grid, pv_kw)
        counts = np.isnan(forecast_kw) | (readings.time - self._last_heard < _LAST_READING_COUNTS_S)
        last_kw = np.where(counts, self._last_load_kw - self._last_pv_kw, 0)
        loaded_kw = np.where(counts, self._last_house_kw - self._last_pv_kw, 0) + self._by_themselves_kw(readings)
        unheard = ~heard & readings.on_grid
        export_kw = np.maximum(-np.fmin(forecast_kw, last_kw), 0) * unheard
        import_kw = np.maximum(np.fmax(forecast_kw, np.maximum(last_kw, loaded_kw)), 0) * unheard
        return SiteFlows(or_zero(net_load_kw) * readings.on_grid, pv_kw, export_kw, import_kw)

    def _by_themselves_kw(self, readings: Readings) -> np.ndarray:
        """[site]: the full power of its loads whose window is open, and which may not yet have had their need.

        A silent site does not hear its release, so its last command may hold a load back until that expires.
        """
        max_kw = self.fleet.loads.max_kw
        surely_had_kwh = np.maximum(readings.unseen_kwh - max_kw * self._command_lifetime_s / 3600, 0)
        return self.fleet.sum_of_loads(max_kw * (readings.needed_kwh > surely_had_kwh))

    def with_strays(
        self, flows: SiteFlows, readings: Readings, told: Outbox, battery_due_kw: np.ndarray, commanded: np.ndarray
    ) -> SiteFlows:
        """Returns the flows with how much more than its command each commanded site has given all along."""
        now, by_site = readings.time, self.fleet.by_site
        due_kw = by_site @ battery_due_kw
        given_kw = by_site @ readings.battery_kw + np.maximum(flows.pv_kw - told.pv_limit_kw, 0)
        judged = told.live & readings.reporting
        first = self._last_before(now - self._period_s - _SURELY_STRAYS_AFTER_S)
        self._recent_kw = {time: kw for time, kw in self._recent_kw.items() if first <= time < now}
        self._recent_kw[now] = or_zero(np.array([np.where(judged, due_kw, given_kw), given_kw]))
        read_at = now - min(readings.age_s.max(initial=0, where=judged), self._period_s)
        read_again = np.abs(now - readings.age_s - self._read_at) > _SAME_TIME_S  # the clock may be set back
        self._read_at = np.where(read_again, now - readings.age_s, self._read_at)
        stray_kw, sure_kw = (self._gap_kw(read_at, span_s, read_again) * commanded for span_s in _SPANS_S)
        return replace(flows, stray_kw=stray_kw, sure_stray_kw=sure_kw)

    def _last_before(self, time: float) -> float:
        return max((step for step in self._recent_kw if step <= time), default=-np.inf)

    def _gap_kw(self, read_at: float, span_s: float, read_again: np.ndarray) -> np.ndarray | float:
        """A slow site may be answering anything that it was lately asked, so only the gap between the ranges counts.

        A reading says nothing of later commands. Until the next one comes, what was due before it stays in the range.
        """
        first = self._last_before(read_at - span_s)
        recent_kw = [kw for time, kw in self._recent_kw.items() if time >= first]
        least_due_kw, least_given_kw = reduce(np.minimum, recent_kw)
        most_due_kw, most_given_kw = reduce(np.maximum, recent_kw)
        least_before_kw, most_before_kw = self._due_when_read_kw[span_s]
        least_due_kw = np.where(read_again, least_due_kw, np.minimum(least_due_kw, least_before_kw))
        most_due_kw = np.where(read_again, most_due_kw, np.maximum(most_due_kw, most_before_kw))
        self._due_when_read_kw[span_s] = np.array([least_due_kw, most_due_kw])
        if first == -np.inf:
            return 0.0
        return clip(0, least_given_kw - most_due_kw, most_given_kw - least_due_kw)
