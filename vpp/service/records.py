"""Records what each control step saw: its points, the ledger, the batteries' health and the meters' counts."""

import copy
import io
import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from vpp.config.settings import Settings
from vpp.control.solar_credit import UnsoldPv
from vpp.control.step import Step, Stepped
from vpp.metering.battery_health import Health
from vpp.metering.counts import MeterCounts
from vpp.metering.intervals import Intervals
from vpp.metering.ledger import Dispatch, Ledger
from vpp.metering.pages import Pages
from vpp.metering.shifts import LoadsNow
from vpp.metering.wear import WearMeter
from vpp.model.absent import or_zero
from vpp.model.so_far import SoFar
from vpp.runtime.part import Change, Part
from vpp.runtime.surroundings import Surroundings
from vpp.storage import measurements

_NEWS_EVERY_S = 30.0  # a crash loses at most this much of the time for which a site was under command
_COUNTS_EVERY_S = 5.0  # a crash loses this much of the meters' counts, and costs the unsold PV as long at full power
_SITES_A_SECOND = 200  # more sites are written less often, which spares the disk


class Recording(Part):
    """The ledger is saved as each interval closes and at a stop, and resumes from there."""

    def __init__(self, settings: Settings, surroundings: Surroundings, step: Step, wear: WearMeter) -> None:
        super().__init__(settings, surroundings)
        self._step = step
        self.saves = 0  # how often the ledger has reached the store
        self._news_at = self._counts_saved_at = -math.inf
        self._saved_peaks_kw: np.ndarray | None = None
        self._wear = wear
        self._recorded_aging_cost = 0.0
        portfolio, store, now = settings.portfolio, surroundings.store, surroundings.clock()
        health, self._counts = self._stored = self._read(settings)
        self._ledger = Ledger(health, Intervals(portfolio.slot_start(now), portfolio.interval_s), settings.timing)
        if (checkpoint := store.ledger_checkpoint()) is not None:
            with store.unpacking("the ledger's checkpoint"):
                self._ledger.resume(dict(np.load(io.BytesIO(checkpoint))))
                if news := store.running().get("served"):
                    self._ledger.served.catch_up(self._ledger.checkpoint_time, news)
            step.gate.heard_before_start = self._ledger.last.time

    def observe(self, stepped: Stepped) -> None:
        now, recorder = stepped.time, self.surroundings.recorder
        aging_cost = self._wear.total_cost - self._recorded_aging_cost
        self._recorded_aging_cost = self._wear.total_cost
        recorder.record(measurements.of_fleet(stepped.readings, stepped.capability, aging_cost))
        recorder.record(measurements.of_delivery(now, stepped.obligations, stepped.controlled.deliveries))
        recorder.record(measurements.of_blocks(stepped.offers))
        recorder.record(measurements.of_health(now, self.surroundings.faults.counts(), recorder.backlog, recorder.lost))
        self._ledger.observe(self._step.gate, self._dispatch(stepped))
        if self._ledger.has_closed:
            self._save(with_open=False)
        elif abs(now - self._news_at) >= _NEWS_EVERY_S:
            self._save_news(now)
        self._count_until(now)
        self._counts.observe_readings(stepped.readings)
        if self._counts.running:
            gap_s = max(_COUNTS_EVERY_S, np.count_nonzero(self._counts.kept) / _SITES_A_SECOND)
            if abs(now - self._counts_saved_at) >= gap_s:
                self._counts_saved_at = now
                self._save_counts()

    def prepare(self, change: Change) -> None:
        """A site that comes back to the fleet goes on from what is stored of it."""
        if (change.rows.sites < 0).any():
            self._stored = self._read(change.settings)

    def take(self, change: Change) -> None:
        super().take(change)
        if change.settings.influx is not None:
            self.surroundings.recorder.log_in(change.settings.influx)
        rows = change.rows
        leaving = int(np.count_nonzero(rows.sites >= 0)) < len(self._ledger.fleet.sites)
        if leaving or self._ledger.has_gaps:
            self._save(with_open=leaving)  # while the sites have their old rows
        self._ledger.remap(rows)
        self._count_until(now := self.surroundings.clock())
        self._counts.remap(rows)
        self._counts.portfolio = change.settings.portfolio
        if (rows.sites < 0).any():
            health, counts = self._stored
            counts.advance(now)  # midnight may have passed since they were read
            self._ledger.health.fill_new_rows(rows, health)
            self._counts.fill_new_rows(rows, counts)
            self._counts.peaks.fill_new_rows(rows, counts.peaks)

    async def close(self) -> None:
        """The drivers have by now released every site, unless the commands are to stay in force."""
        now, outbox = self.surroundings.clock(), self._step.controller.outbox
        self._ledger.served.end(self._step.gate.freeze(now).reporting & ~(outbox.live | outbox.inherited), now)
        self._save(with_open=True)
        self._count_until(now)
        self._save_counts(last=True)

    def unsold_pv(self, now: float) -> UnsoldPv:
        """Returns the count for a control step. It holds each reading until the next step, so it is a period late."""
        if not self._step.fleet.sites.export_only_solar.any():
            return UnsoldPv()
        self._count_until(now)
        return UnsoldPv(self._counts.unsold_pv_kwh, self.settings.timing.period_s)

    @property
    def counted(self) -> SoFar:
        """It is `so_far` as last counted. Reading it closes no interval."""
        return self._counts.so_far()

    def so_far(self, now: float) -> SoFar:
        """Returns what each site's meter has run up, over the intervals that have ended."""
        self._count_until(now)
        return self._counts.so_far()

    def _count_until(self, now: float) -> None:
        if self._counts.advance(now):
            self._save_counts()

    def _save_counts(self, last: bool = False) -> None:
        """The peaks go first if they are new, since the counts replace the interval that raised them."""
        counts, store, recorder = self._counts.snapshot(), self.surroundings.store, self.surroundings.recorder
        peaks = counts.peaks
        if peaks.so_far_kw is not self._saved_peaks_kw and counts.portfolio.peak_price_per_kw.any():
            self._saved_peaks_kw = peaks.so_far_kw
            recorder.later(partial(store.keep_peaks, list(peaks.fleet.sites.id), peaks.month, peaks.so_far_kw))
        if counts.kept.any():
            recorder.later(lambda: store.keep_running("counts", counts.saved(last)))

    def _read(self, settings: Settings) -> tuple[Health, MeterCounts]:
        portfolio, timing, store = settings.portfolio, settings.timing, self.surroundings.store
        longest_step_s = timing.period_s + timing.stale_after_s
        counts = MeterCounts(portfolio, self.surroundings.clock(), longest_step_s, timing.command_lifetime_s)
        counts.peaks.so_far_kw = store.peaks(list(portfolio.fleet.sites.id), counts.peaks.month)
        with store.unpacking("a row of running"):
            counts.resume(store.running().get("counts", {}))
        with store.unpacking("a row of battery_health"):
            return Health.resumed(portfolio.fleet, store.health()), counts

    def _dispatch(self, stepped: Stepped) -> Dispatch:
        step, decision, live = self._step, stepped.controlled.decision, not self.settings.shadow
        commanded = decision.commanded & live
        bid_kw = step.controller.awards.bid_kw
        bids_kw = {market: bid_kw for market, award in stepped.obligations.items() if not award.holds_band}
        held_kw = {market: step.fleet.by_site @ kw for market, kw in {**decision.bands.product_kw, **bids_kw}.items()}
        loads = None
        if len(step.fleet.loads):
            told_kw = np.where(commanded[step.fleet.loads.site], decision.load_kw, np.nan)
            loads = LoadsNow(stepped.readings.load_kw, told_kw, step.loads.counter.left_kwh, step.loads.counter.closes)
        in_service = stepped.capability.dispatchable & live
        pv_kw = or_zero(stepped.readings.pv_kw) * step.fleet.sites.has_inverter_limit
        return Dispatch(stepped.time, stepped.readings.reporting, in_service, commanded, held_kw, loads, pv_kw)

    def _save_news(self, now: float) -> None:
        """The checkpoint is too large to write often, so this says who has been under command since."""
        self._news_at = now
        news = partial(copy.copy(self._ledger.served).news, self._ledger.checkpoint_time, now)
        self.surroundings.recorder.later(lambda: self.surroundings.store.keep_running("served", news()))

    def _save(self, with_open: bool) -> None:
        ledger, now = self._ledger, self.surroundings.clock()
        job = partial(self._write, ledger.pages(with_open), copy.copy(ledger.health), ledger.checkpoint(now))
        self.surroundings.recorder.later(job)

    def _write(self, pages: Pages, health: Health, checkpoint: Mapping[str, Any]) -> None:
        rows, packed = list(health.rows()), io.BytesIO()
        np.savez(packed, allow_pickle=False, **checkpoint)
        self.surroundings.store.keep_ledgers(health.fleet, pages, rows, packed.getvalue())
        self.saves += 1
        self.surroundings.recorder.record(measurements.of_battery_health(rows))
