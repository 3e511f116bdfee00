"""Notices, from measured power alone, a limit that is not being kept."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from vpp.model.absent import or_zero
from vpp.model.events import Event
from vpp.model.fault import Fault
from vpp.model.fleet import Feeders, Fleet, Sites
from vpp.model.readings import Readings
from vpp_drivers.net_load import LONGEST_METER_LAG_S

_LONGEST_WAIT_S = 30.0
_SLACK_KW, _SLACK_SHARE = 0.1, 0.01
_ROUNDING_S = 1e-3


class _Passed(NamedTuple):
    fault: Fault  # as last measured
    for_s: float
    raised: bool


class OverloadWatch:
    """Sums the sites that are heard, whether or not they are commanded. It goes by ids, so it outlives a reload."""

    def __init__(self, period_s: float) -> None:
        # Control has answered a step in the load once a lagging meter has caught up, and two steps have run.
        self._lasts_s = min(LONGEST_METER_LAG_S + 4 + 2 * period_s, _LONGEST_WAIT_S)
        self._period_s = period_s
        self._passed: dict[tuple[str, str | None], _Passed] = {}
        self._unmet_kwh: dict[str, float] = {}  # of each event in force
        self._watched = np.nan

    def faults(self, fleet: Fleet, readings: Readings, events: Sequence[Event]) -> list[Fault]:
        """Returns a fault for each limit that has been passed for a while, and was at this step or the last."""
        now, found = readings.time, list[Fault]()
        hours = 0.0 if np.isnan(self._watched) else max(now - self._watched, 0) / 3600
        self._watched = now
        self._unmet_kwh = {event.name: self._unmet_kwh.get(event.name, 0.0) for event in events}
        if len(fleet.feeders) or events or fleet.sites.limited.any():
            grid_kw = or_zero(readings.grid_kw) * readings.on_grid
            found += _passed("overload", "feeder", fleet.feeders, fleet.by_feeder @ grid_kw)
            found += _passed("shortfall", "site", fleet.sites, grid_kw)
            for event in events:
                found += self._of_event(event, fleet, readings, hours)
        self._count(found, 3600 * hours, self._wait_s(readings))
        return [passed.fault for passed in self._passed.values() if passed.raised]

    def _wait_s(self, readings: Readings) -> float:
        """An old reading may still show an overload that has ended, so a new fault waits that much longer."""
        oldest_s = float(np.fmax.reduce(readings.age_s, initial=self._period_s))
        return min(self._lasts_s + oldest_s - self._period_s, _LONGEST_WAIT_S)

    def _count(self, found: list[Fault], step_s: float, wait_s: float) -> None:
        """Time within a limit takes back half as much, so one that is passed at every other step is noticed too."""
        earlier, self._passed = self._passed, {}
        for key, each in earlier.items():
            if (for_s := each.for_s - step_s / 2) > -self._period_s:
                self._passed[key] = _Passed(each.fault, for_s, each.raised and for_s >= self._lasts_s - _ROUNDING_S)
        for fault in found:
            last = earlier.get(fault[:2])
            for_s = 0.0 if last is None else last.for_s + step_s
            if raised := (last is not None and last.raised) or for_s >= wait_s - _ROUNDING_S:
                for_s = min(for_s, self._lasts_s + self._period_s / 2)
            self._passed[fault[:2]] = _Passed(fault, for_s, raised)

    def _of_event(self, event: Event, fleet: Fleet, readings: Readings, hours: float) -> Iterator[Fault]:
        inside, name = event.covers(fleet.sites.feeder) & readings.on_grid, event.name
        drawn_kw = float(np.nansum(readings.grid_kw[inside]))
        if _beyond(drawn_kw, event.limit_kw):
            detail = f"the sites of event {name} import {drawn_kw:.1f} kW against its limit of {event.limit_kw:g} kW"
            yield Fault("overload", name, detail)
        given_kw = float(np.nansum(readings.battery_kw[inside[fleet.batteries.site]]))
        if _beyond(event.reduction_kw, given_kw):
            self._unmet_kwh[name] += hours * (event.reduction_kw - given_kw)
            detail = f"event {name} gets {given_kw:.1f} kW of the {event.reduction_kw:g} kW that it asks"
            yield Fault("shortfall", name, f"{detail}; {self._unmet_kwh[name]:.2f} kWh are unmet so far")


def _passed(kind: str, noun: str, limits: Sites | Feeders, flow_kw: np.ndarray) -> Iterator[Fault]:
    for verb, kw, limit_kw in (
        ("imports", flow_kw, limits.import_limit_kw),
        ("exports", -flow_kw, limits.export_limit_kw),
    ):
        for row in np.flatnonzero(_beyond(kw, limit_kw)).tolist():
            name = limits.id[row]
            yield Fault(kind, name, f"{noun} {name} {verb} {kw[row]:.1f} kW against its limit of {limit_kw[row]:g} kW")


def _beyond(kw: np.ndarray | float, limit_kw: np.ndarray | float) -> np.ndarray:
    return kw > limit_kw + _SLACK_KW + _SLACK_SHARE * np.abs(limit_kw)
