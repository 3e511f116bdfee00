"""Turns the readings into the durable record that settlement reads: each site's energy, aging and availability."""

import io
import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from vpp.metering.counters import Gauges, passed_between
from vpp.metering.tally import Stretch, Tally
from vpp.planning.portfolio import Portfolio
from vpp.service.battery_health import Health, health_points
from vpp.service.telemetry import Latest, largest_flow_kw
from vpp.storage.ledger import Entry, battery_keys
from vpp.storage.recorder import Recorder
from vpp.storage.state import StateStore


class Ledger:
    """It is saved as each interval closes and at a stop, and resumes from there."""

    def __init__(
        self,
        portfolio: Portfolio,
        stale_after_s: float,
        store: StateStore,
        recorder: Recorder,
        now: float,
        earlier: "Ledger | None" = None,
    ) -> None:
        self._fleet = fleet = portfolio.fleet
        self._interval_s, self._origin = portfolio.interval_s, portfolio.slot_start(now)
        self._stale_after_s = stale_after_s
        self._store, self._recorder = store, recorder
        self._keys = battery_keys(fleet)
        self._largest_kw = largest_flow_kw(fleet)
        self._health: Health = Health.resumed(fleet, [*store.health(), *(earlier._health.rows() if earlier else ())])
        self._last = Latest.none(fleet)
        self._uncounted_kwh = np.zeros((2, len(fleet.sites))), np.zeros((2, len(fleet.batteries)))
        self._open: dict[int, Tally] = {}
        if earlier is not None:
            self._resume({name: np.array(values) for name, values in earlier._checkpoint().items()})
        elif (checkpoint := store.ledger_checkpoint()) is not None:
            self._resume(np.load(io.BytesIO(checkpoint)))

    def observe(self, latest: Latest, in_service: np.ndarray, now: float) -> None:
        fleet, stretch = self._fleet, self._advance(latest, in_service)
        site = fleet.batteries.site
        self._health = self._health.after(stretch.end[site], stretch.end_soc, stretch.battery.kwh, stretch.aging_cost)

        # A reading may come one stale time after the last, and arrive as late again.
        oldest = self._number(now - 2 * self._stale_after_s)
        if (known := stretch.end > stretch.start).any():
            first, last = self._number(stretch.start[known].min()), self._number(stretch.end[known].max())
            for number in range(max(first, oldest), last + 1):
                self._open[number] = (self._open.get(number) or self._empty(number)).plus(stretch, site)
        if closed := [self._open.pop(number) for number in sorted(self._open) if number < oldest]:
            self._save(closed)

    def close(self) -> None:
        self._save(list(self._open.values()))

    def _advance(self, latest: Latest, in_service: np.ndarray) -> Stretch:
        batteries, last = self._fleet.batteries, self._last
        fresh = ~np.isnan(latest.time) & (latest.time != last.time)
        self._last = latest = latest.where(fresh, fresh[batteries.site], last)
        gauges = zip(_gauges(last, batteries.site), _gauges(latest, batteries.site), strict=True)
        largest_kw = self._largest_kw, 2 * np.maximum(batteries.max_charge_kw, batteries.max_discharge_kw)
        grid, battery = (
            passed_between(before, after, uncounted_kwh, kw, self._stale_after_s)
            for (before, after), uncounted_kwh, kw in zip(gauges, self._uncounted_kwh, largest_kw, strict=True)
        )
        self._uncounted_kwh = grid.uncounted_kwh, battery.uncounted_kwh

        start, end = np.where(fresh, [last.time, latest.time], np.nan)
        (start_soc, start_kw, *_), (end_soc, end_kw, *_) = last.batteries, latest.batteries
        throughput_kwh = battery.kwh.sum(axis=0)
        implied_kw = 3600 * throughput_kwh / (end - start)[batteries.site]
        rate_kw = np.where(battery.gap, implied_kw, (np.abs(start_kw) + np.abs(end_kw)) / 2)
        aging_cost = throughput_kwh * batteries.aging.mean_cost_per_kwh(rate_kw)
        return Stretch(start, end, in_service, grid, battery, aging_cost, start_soc, end_soc)

    def _number(self, time: float) -> int:
        return math.floor((time - self._origin) / self._interval_s)

    def _empty(self, number: int) -> Tally:
        start = self._origin + number * self._interval_s
        return Tally.empty(start, start + self._interval_s, len(self._fleet.sites), len(self._fleet.batteries))

    def _save(self, tallies: Sequence[Tally]) -> None:
        self._recorder.later(partial(self._write, tallies, self._health, self._checkpoint()))

    def _checkpoint(self) -> dict[str, Any]:
        held = self._open.values()
        return {
            "keys": self._keys,
            "spans": [(tally.start, tally.end) for tally in held],
            "site_sums": [tally.sites for tally in held],
            "battery_sums": [tally.batteries for tally in held],
            "site_uncounted": self._uncounted_kwh[0],
            "battery_uncounted": self._uncounted_kwh[1],
            **vars(self._last),
        }

    def _write(self, tallies: Sequence[Tally], health: Health, checkpoint: Mapping[str, np.ndarray]) -> None:
        entries = [Entry(tally.start, tally.end, *tally.columns()) for tally in tallies]
        measured = [entry for entry in entries if not (np.isnan(entry.sites).all() and np.isnan(entry.batteries).all())]
        rows, packed = list(health.rows()), io.BytesIO()
        np.savez(packed, allow_pickle=False, **checkpoint)
        self._store.keep_ledgers(list(self._fleet.sites.id), self._keys, measured, rows, packed.getvalue())
        self._recorder.record(health_points(rows))

    def _resume(self, saved: Mapping[str, np.ndarray]) -> None:
        """The fleet may have changed since. What is new to it starts with no reading."""
        batteries = {key: index for index, key in enumerate(saved["keys"].tolist())}
        sites = {site: index for index, site in enumerate(dict.fromkeys(key.split("/")[0] for key in batteries))}
        site = np.array([sites.get(name, -1) for name in self._fleet.sites.id])
        battery = np.array([batteries.get(key, -1) for key in self._keys])

        def placed(name: str, place: np.ndarray, absent: float) -> np.ndarray:
            return np.where(place >= 0, saved[name][..., place], absent)

        self._last = Latest(
            placed("time", site, np.nan), placed("sites", site, np.nan), placed("batteries", battery, np.nan)
        )
        self._uncounted_kwh = placed("site_uncounted", site, 0), placed("battery_uncounted", battery, 0)
        for index, (start, end) in enumerate(saved["spans"].tolist()):
            number = self._number((start + end) / 2)
            if abs((fresh := self._empty(number)).start - start) + abs(fresh.end - end) < 0.001:
                sums = placed("site_sums", site, 0)[index], placed("battery_sums", battery, 0)[index]
                self._open[number] = Tally(start, end, *sums)


def _gauges(latest: Latest, site: np.ndarray) -> tuple[Gauges, Gauges]:
    """Of the sites' meters, and of the batteries."""
    grid = Gauges(latest.time, latest.sites[0], latest.sites[1:])
    return grid, Gauges(latest.time[site], latest.batteries[1], latest.batteries[2:])
