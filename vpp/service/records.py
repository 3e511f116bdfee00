"""Records what each control step saw: its points, the ledger, the batteries' health and the monthly peaks."""

import copy
import io
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from vpp.config.settings import Settings
from vpp.control.step import Stepped
from vpp.metering.battery_health import Health
from vpp.metering.gate import Gate
from vpp.metering.ledger import Ledger
from vpp.metering.peaks import Peaks
from vpp.metering.tally import Entry, Tally
from vpp.metering.wear import WearMeter
from vpp.runtime.part import Change, Part
from vpp.runtime.surroundings import Surroundings
from vpp.storage import measurements


class Recording(Part):
    """The ledger is saved as each interval closes and at a stop, and resumes from there."""

    def __init__(self, settings: Settings, surroundings: Surroundings, gate: Gate, wear: WearMeter) -> None:
        super().__init__(settings, surroundings)
        self._gate = gate
        self._wear = wear
        self._recorded_aging_cost = 0.0
        portfolio, store, now = settings.portfolio, surroundings.store, surroundings.clock()
        health, self.peaks = self._stored = self._read(settings)
        self._ledger = Ledger(health, portfolio.slot_start(now), portfolio.interval_s, settings.timing.stale_after_s)
        if (checkpoint := store.ledger_checkpoint()) is not None:
            with store.unpacking("the ledger's checkpoint"):
                self._ledger.resume(np.load(io.BytesIO(checkpoint)))
            gate.heard_before_start = self._ledger.last_time

    def observe(self, stepped: Stepped) -> None:
        now, recorder = stepped.time, self.surroundings.recorder
        aging_cost = self._wear.total_cost - self._recorded_aging_cost
        self._recorded_aging_cost = self._wear.total_cost
        recorder.record(measurements.of_fleet(stepped.readings, stepped.capability, aging_cost))
        recorder.record(measurements.of_delivery(now, stepped.obligations, stepped.controlled.deliveries))
        recorder.record(measurements.of_blocks(stepped.offers))
        recorder.record(measurements.of_health(now, self.surroundings.faults.counts(), recorder.backlog, recorder.lost))
        if closed := self._ledger.observe(self._gate, stepped.capability.commandable & (not self.settings.shadow), now):
            self._save(closed)
        self.peaks_kw(now)
        self.peaks.observe(stepped.readings.grid_kw)

    def prepare(self, change: Change) -> None:
        """A site that comes back to the fleet goes on from what is stored of it."""
        if (change.rows.sites < 0).any():
            self._stored = self._read(change.settings)

    def take(self, change: Change) -> None:
        super().take(change)
        if change.settings.influx is not None:
            self.surroundings.recorder.log_in(change.settings.influx)
        rows = change.rows
        if np.count_nonzero(rows.sites >= 0) < len(self._ledger.fleet.sites):
            self._save(self._ledger.open_tallies)  # before those that leave lose their rows
        self._ledger.remap(rows)
        self.peaks.remap(rows)
        if (rows.sites < 0).any():
            self._ledger.health.fill_new_rows(rows, self._stored[0])
            self.peaks.fill_new_rows(rows, self._stored[1])

    async def close(self) -> None:
        self._save(self._ledger.open_tallies)

    def peaks_kw(self, now: float) -> np.ndarray:
        """Returns each site's highest import in this month, over the intervals that have ended."""
        peaks, before_kw = self.peaks, self.peaks.so_far_kw
        peaks.advance(now)
        if peaks.so_far_kw is not before_kw and self.settings.portfolio.peak_price_per_kw.any():
            job = partial(self.surroundings.store.keep_peaks, list(peaks.fleet.sites.id), peaks.month, peaks.so_far_kw)
            self.surroundings.recorder.later(job)
        return peaks.so_far_kw

    def _read(self, settings: Settings) -> tuple[Health, Peaks]:
        portfolio, store = settings.portfolio, self.surroundings.store
        peaks = Peaks(portfolio.fleet, portfolio.interval_s, portfolio.zone, self.surroundings.clock())
        peaks.so_far_kw = store.peaks(list(portfolio.fleet.sites.id), peaks.month)
        with store.unpacking("a row of battery_health"):
            return Health.resumed(portfolio.fleet, store.health()), peaks

    def _save(self, tallies: Sequence[Tally]) -> None:
        job = partial(self._write, tallies, copy.copy(self._ledger.health), self._ledger.checkpoint())
        self.surroundings.recorder.later(job)

    def _write(self, tallies: Sequence[Tally], health: Health, checkpoint: Mapping[str, Any]) -> None:
        entries = [Entry(tally.start, tally.end, *tally.columns()) for tally in tallies]
        measured = [entry for entry in entries if not (np.isnan(entry.sites).all() and np.isnan(entry.batteries).all())]
        rows, packed, fleet = list(health.rows()), io.BytesIO(), health.fleet
        np.savez(packed, allow_pickle=False, **checkpoint)
        self.surroundings.store.keep_ledgers(
            list(fleet.sites.id), fleet.battery_keys, measured, rows, packed.getvalue()
        )
        self.surroundings.recorder.record(measurements.of_battery_health(rows))
