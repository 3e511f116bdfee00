"""Keeps the recent past for the console: each interval's means, the regulation trace, and today's earnings."""

from collections import defaultdict, deque
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import datetime
from functools import partial

import numpy as np

from vpp.control.state import FleetState
from vpp.model.absent import or_zero
from vpp.model.obligations import Delivery, Obligations
from vpp.planning.plan import Plan
from vpp.planning.portfolio import Portfolio
from vpp.series.slots import DAY_S, Slots
from vpp.storage import operations
from vpp.storage.recorder import Recorder
from vpp.storage.state import StateStore
from vpp.trading.book import Offer

EARNINGS = ("bill_savings", "market_revenue", "penalties", "aging_cost")
_MOST_INTERVALS = 288
_TRACE_STEPS = 450


@dataclass(frozen=True)
class Interval:
    start: float
    row_of: Mapping[str, int]  # of the fleet as it then was
    means: np.ndarray  # [grid_kw, battery_kw, stored_kwh, planned_kw; site], NaN where nothing was read


class RecentPast:
    """The earnings are an estimate from sampled power. Statements come from the ledger."""

    def __init__(self, portfolio: Portfolio, store: StateStore, recorder: Recorder, now: float) -> None:
        self._store, self._recorder, self._portfolio = store, recorder, portfolio
        self.intervals: deque[Interval] = deque(maxlen=min(_MOST_INTERVALS, int(DAY_S // portfolio.interval_s) + 1))
        self.trace: deque[tuple[float, float, float]] = deque(maxlen=_TRACE_STEPS)  # time, requested and delivered kW
        self._day = self._day_of(now)
        self._earned = defaultdict(float, operations.earnings(store, self._day))
        self._observed = now
        self._open(now)

    def observe(
        self, state: FleetState, plan: Plan | None, obligations: Obligations, delivery: Delivery, longest_step_s: float
    ) -> None:
        now, fleet = state.time, self._portfolio.fleet
        if self._slot.holding(now) is None:
            self.close_interval(self._portfolio, now)
        planned_kw = np.full(len(fleet.sites), np.nan)
        if plan is not None and (slot := plan.problem.slots.holding(now)) is not None:
            planned_kw = fleet.by_site @ plan.schedule.battery_kw[:, slot]
        stored_kwh = fleet.by_site @ (state.soc * fleet.batteries.capacity_kwh)
        values = np.array([state.grid_kw, fleet.by_site @ state.battery_kw, stored_kwh, planned_kw])
        step_s, self._observed = min(max(now - self._observed, 1e-3), longest_step_s), now
        self._sums += step_s * or_zero(values)
        self._seconds += step_s * ~np.isnan(values)
        self.trace.append((now, obligations.signal * obligations.regulation_kw, delivery.regulation_kw))

    def credit(self, settled: Iterable[Offer], aging_cost: float) -> None:
        self._earned["aging_cost"] += aging_cost
        for result in (offer.result for offer in settled if offer.result is not None):
            self._earned["market_revenue"] += result.revenue
            self._earned["penalties"] += result.penalty

    def close_interval(self, portfolio: Portfolio, now: float) -> None:
        """The next one is of this portfolio's fleet."""
        earned = self.earned_today()
        self._recorder.later(partial(operations.keep_earnings, self._store, self._day, earned))
        if self._seconds.any():
            if self.intervals and self.intervals[-1].start == self._slot.start:
                self.intervals.pop()
            self.intervals.append(self.present())
        self._portfolio, same_day = portfolio, self._day == self._day_of(now)
        self._day, self._earned = self._day_of(now), defaultdict(float, earned if same_day else {})
        self._open(now)

    def present(self) -> Interval:
        means = np.divide(self._sums, self._seconds, out=np.full_like(self._sums, np.nan), where=self._seconds > 0)
        return Interval(self._slot.start, self._portfolio.fleet.row_of, means.astype(np.float32))

    def earned_today(self) -> dict[str, float]:
        """Savings are against having no batteries, so they fall while energy is stored for later."""
        grid_kwh, battery_kwh = self._sums[:2] / 3600
        tariff = self._portfolio.fleet.sites.tariff
        buy, sell = (prices[tariff, 0] for prices in self._portfolio.tariff_prices(self._slot, self._observed))
        idle, bills = (np.nansum(kwh * np.where(kwh > 0, buy, sell)) for kwh in (grid_kwh + battery_kwh, grid_kwh))
        return {part: self._earned[part] + float(idle - bills) * (part == "bill_savings") for part in EARNINGS}

    def _open(self, now: float) -> None:
        self._slot = Slots(self._portfolio.slot_start(now), self._portfolio.interval_s, 1)
        self._sums, self._seconds = np.zeros((2, 4, len(self._portfolio.fleet.sites)))

    def _day_of(self, time: float) -> str:
        return datetime.fromtimestamp(time, self._portfolio.zone).date().isoformat()
