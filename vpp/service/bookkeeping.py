"""Follows the markets through time, and records what each control step did."""

from collections import deque
from functools import partial

from vpp.config.settings import Settings
from vpp.faults import FaultLog
from vpp.metering.peaks import Peaks, month_of
from vpp.model.obligations import Delivery, Obligations
from vpp.model.products import Block
from vpp.planning.plan import Plan
from vpp.reports.summary import summary
from vpp.storage import measurements
from vpp.storage.recorder import Recorder
from vpp.storage.state import StateStore
from vpp.trading.book import Offer
from vpp.trading.trader import SCORES_KEPT, Trader

_NOTICEABLE = 0.02  # of an award
_JUMP_S, _DOUBT_S = 60.0, 3600.0


class Books:
    def __init__(
        self,
        settings: Settings,
        store: StateStore,
        recorder: Recorder,
        faults: FaultLog,
        now: float,
        awarding_itself: bool,
    ) -> None:
        self._store, self._recorder, self._faults = store, recorder, faults
        self._longest_step_s = 2 * settings.timing.period_s
        self.trader = Trader(settings.portfolio, awarding_itself, store.unsettled_offers(), store.scores(SCORES_KEPT))
        self.settled: deque[Offer] = deque(maxlen=SCORES_KEPT)
        self._advanced, self._skipped = now, dict[Block, float]()
        self.serve(settings, now)

    def serve(self, settings: Settings, now: float) -> None:
        self._portfolio = portfolio = settings.portfolio
        self._interval_ends = portfolio.slot_start(now) + portfolio.interval_s
        self.trader.serve(portfolio, selling=not settings.shadow)
        self.trader.peaks = None
        if portfolio.peak_price_per_kw.any():
            so_far_kw = self._store.peaks(list(portfolio.fleet.sites.id), month_of(now, portfolio.zone))
            self.trader.peaks = Peaks(so_far_kw, now, portfolio.zone)

    def advance(self, now: float) -> list[Offer]:
        """The offers that have been settled or fixed since."""
        if (peaks := self.trader.peaks) is not None and now >= self._interval_ends:
            self._interval_ends = self._portfolio.slot_start(now) + self._portfolio.interval_s
            if peaks.start_interval(now):
                site_ids = list(self._portfolio.fleet.sites.id)
                self._recorder.later(partial(self._store.keep_peaks, site_ids, peaks.month, peaks.so_far_kw))
        settled = self.trader.settle(now, self._longest_step_s, self._skipped_blocks(now))
        changed = settled + self.trader.close_gates(now)
        self.settled += settled
        self._recorder.record(measurements.of_blocks(changed))
        return changed

    def note(self, plan: Plan, posed: float, now: float) -> None:
        self.trader.note(plan, now)
        self._recorder.record(measurements.of_plan(posed, plan))
        self._recorder.later(
            partial(
                self._store.add_plan,
                posed,
                summary(plan, self._portfolio.currency),
                list(measurements.open_offers(plan)),
            )
        )

    def account(self, now: float, obligations: Obligations, delivery: Delivery) -> bool:
        """Returns whether every award is being kept."""
        self._recorder.record(measurements.of_delivery(now, obligations, delivery))
        kept = not self.trader.signal_is_stale
        for market, short_kw in self.trader.observe(now, obligations, delivery, self._longest_step_s).items():
            if short_kw > _NOTICEABLE * getattr(obligations, f"{market}_kw"):
                self._faults.report("missed_award", market, f"the fleet is {short_kw:.1f} kW short")
                kept = False
        if self.trader.signal_is_stale:
            self._faults.report("stale_signal", None, "there is no fresh regulation signal, so it counts as zero")
        return kept

    def _skipped_blocks(self, now: float) -> dict[Block, float]:
        """A block that the clock jumped over is not settled as missed until the clock has had an hour to come back."""
        if now - self._advanced > _JUMP_S + self._longest_step_s:
            ended = (offer for offer in self.trader.book.unsettled if offer.end <= now)
            self._skipped = {(offer.market, offer.start): now for offer in ended} | self._skipped
        self._advanced = now
        self._skipped = {block: then for block, then in self._skipped.items() if 0 <= now - then < _DOUBT_S}
        return self._skipped
