"""The service itself: a control step and a re-plan, each run by whoever keeps the time."""

import asyncio
import logging
from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from vpp.config.settings import Settings
from vpp.control.compliance import Compliance
from vpp.control.controller import Controller
from vpp.control.duties import Delivery, Duties
from vpp.markets.book import Offer
from vpp.markets.peaks import Peaks, month_of
from vpp.planning.plan import Plan, PlanningError
from vpp.reports.summary import one_line, summary
from vpp.service import points
from vpp.service.desk import Desk
from vpp.service.feeding import Feeding
from vpp.service.forecasting import Forecasting
from vpp.service.ledger import Ledger
from vpp.service.outlook import live_problem
from vpp.service.planner_process import PlannerProcess
from vpp.service.telemetry import Telemetry
from vpp.service.troubles import Troubles
from vpp.storage.influx import InfluxWriter
from vpp.storage.recorder import Recorder
from vpp.storage.state import StateStore
from vpp.trading import SCORES_KEPT, Trader
from vpp_drivers.direct.driver import DirectDriver
from vpp_drivers.driver import Clock, Driver
from vpp_drivers.messages import Command, Signal
from vpp_drivers.mqtt.driver import MqttDriver

log = logging.getLogger("vpp")

# Together these keep a stop within ten seconds.
_RELEASE_WITHIN_S = 4.5
_RECORD_WITHIN_S = 3.5
_LOST_SHARE_THAT_REPLANS = 0.1
_NOTICEABLE = 0.02  # of an award


class Dispatcher:
    """Make it and use it on one event loop."""

    def __init__(self, settings: Settings, clock: Clock, awarding_itself: bool = False) -> None:
        broker = settings.mqtt_broker() if settings.mqtt_sites else None
        now, timing, portfolio = clock(), settings.timing, settings.portfolio
        self._portfolio = portfolio
        self._clock = clock
        self._time_limit_s = settings.time_limit_s or min(max(portfolio.interval_s / 2, 10), 300)
        self._store = StateStore(settings.state_dir)
        self._planner = PlannerProcess(settings.solver, settings.cluster)
        self._influx = None if settings.influx is None else InfluxWriter(settings.influx)
        self.troubles = Troubles()
        self._recorder = Recorder(self._store, self._influx, self.troubles.report)
        self._forecasting = Forecasting(settings, self._store, self._recorder, self.troubles, now)
        self._controller = Controller(portfolio.fleet, timing, self._store.next_epoch(now))
        self._feeding = Feeding(settings.feeds, settings.broker, self.troubles, clock, self.replan)
        self._compliance = Compliance(portfolio.fleet, timing)
        self.telemetry = Telemetry(portfolio.fleet, timing.stale_after_s, clock, self.troubles, self._recorder.record)
        self._ledger = Ledger(portfolio, timing.stale_after_s, self._store, self._recorder, now)
        self.trader = Trader(
            portfolio, awarding_itself, self._store.unsettled_offers(), self._store.scores(SCORES_KEPT)
        )
        self._desk = Desk(settings, self.trader, self._store, self.troubles, clock, self._on_market_change)
        if portfolio.peak_price_per_kw.any():
            so_far_kw = self._store.peaks(list(portfolio.fleet.sites.id), month_of(now, portfolio.zone))
            self.trader.peaks = Peaks(so_far_kw, now, portfolio.zone)
        self._interval_ends = portfolio.slot_start(now) + portfolio.interval_s
        self._longest_step_s = 2 * timing.period_s
        self.drivers: list[Driver] = []
        if broker is not None:
            self.drivers.append(MqttDriver(broker, settings.topics, settings.mqtt_sites, self.telemetry))
        if settings.direct_sites:
            self.drivers.append(
                DirectDriver(settings.direct_sites, self._store, self.telemetry, clock, timing.revert_s)
            )

        names = {name for site in settings.direct_sites for name in site.names}
        if orphans := sorted(set(self._store.held_devices()) - names):
            log.warning("No longer configured, so their owners' settings cannot be restored: %s", ", ".join(orphans))

        self.plan: Plan | None = None
        self.plans_made = 0
        self.duties, self.delivery = Duties(), Delivery()  # as of the last control step
        self.settled: deque[Offer] = deque(maxlen=SCORES_KEPT)
        self.commands: dict[str, Command] = {}  # the latest of each site
        self._planning: asyncio.Task[None] | None = None
        self._plan_wanted = self._stopping = False
        self._planned_for = np.zeros(len(portfolio.fleet.sites), dtype=bool)
        self._recorded_aging_cost = 0.0

    def start(self) -> None:
        for driver in self.drivers:
            driver.start()
        self._forecasting.inbox.start()
        self._feeding.start()
        if self._portfolio.markets or self._portfolio.balancing:
            self._desk.start()

    def control_step(self) -> None:
        """Freeze the readings, compute, write. It waits for nothing."""
        state = self.telemetry.freeze(self._clock())
        disobedient = self._compliance.judge(state, self._controller.outbox)
        for site in self._portfolio.fleet.sites.id[disobedient]:
            self.troubles.report("disobedient_device", site, "it stays outside its band, so it leaves the offers")
        state = self._compliance.applied_to(state)
        self._forecasting.observe(state, self._controller.curtailing(state))
        called = self.duties.call
        self._keep_books(state.time)
        self.duties = self.trader.duties(state.time)
        self._dispatch(state.time, self._controller.step(state, self.plan, self.duties))
        self._account(state.time)
        self._ledger.observe(self.telemetry.latest(), state.in_service, state.time)
        if self.trader.peaks is not None:
            self.trader.peaks.observe(state.grid_kw)
        aging_cost = self.telemetry.aging_cost - self._recorded_aging_cost
        self._recorded_aging_cost = self.telemetry.aging_cost
        self._recorder.record(points.of_fleet(self._portfolio.fleet, state, aging_cost))
        self._recorder.record(points.of_health(state.time, self.troubles.counts(), self._recorder.backlog))
        self._recorder.record(list(self._feeding.points(state.time)))

        appeared, lost = state.in_service & ~self._planned_for, self._planned_for & ~state.in_service
        many_lost = lost.sum() > _LOST_SHARE_THAT_REPLANS * self._planned_for.sum()
        if appeared.any() or many_lost or len(disobedient) or called != self.duties.call:
            self.replan()

    def replan(self) -> asyncio.Task[None]:
        """Plan now, or again once the plan in hand is done. The task ends when the plan has been dispatched."""
        self._plan_wanted = True
        if self._planning is None or self._planning.done():
            self._planning = asyncio.create_task(self._plan_while_wanted())
        return self._planning

    async def stop(self) -> None:
        """Release every battery, then write what is left."""
        if self._planning is not None:
            self._planning.cancel()
        now, self.duties, self._stopping = self._clock(), Duties(), True
        self._dispatch(now, self._controller.release_all(now))
        await self._feeding.close()
        self._planner.close()
        with suppress(TimeoutError):
            async with asyncio.timeout(_RELEASE_WITHIN_S):
                await asyncio.gather(
                    self._desk.close(), self._forecasting.inbox.close(), *(driver.drain() for driver in self.drivers)
                )
        for driver in self.drivers:
            await driver.close()
        if held := self._store.held_devices():
            log.warning(
                "Not released, so left to their revert timers, if any, until the next start: %s", ", ".join(held)
            )
        self._ledger.close()
        self._recorder.close(_RECORD_WITHIN_S)
        self._store.close()
        if self._influx is not None:
            self._influx.close()

    def _dispatch(self, now: float, commands: Mapping[str, Command]) -> None:
        for driver in self.drivers:
            driver.dispatch(commands, Signal(now, self.duties.signal, self.duties.call))
        self.commands.update(commands)
        self._recorder.record(points.of_commands(now, commands))

    def _on_market_change(self, replan: bool) -> None:
        """A new signal is passed on at once, not at the next step."""
        if self._stopping:
            return
        if replan:
            self.control_step()
            self.replan()
        elif self.duties.regulation_kw:
            now = self._clock()
            self.duties = replace(self.duties, signal=self.trader.duties(now).signal)
            self._dispatch(now, {})

    def _keep_books(self, now: float) -> None:
        if (peaks := self.trader.peaks) is not None and now >= self._interval_ends:
            self._interval_ends = self._portfolio.slot_start(now) + self._portfolio.interval_s
            if peaks.start_interval(now):
                site_ids = list(self._portfolio.fleet.sites.id)
                self._recorder.later(partial(self._store.keep_peaks, site_ids, peaks.month, peaks.so_far_kw))
        settled = self.trader.settle(now, self._longest_step_s)
        changed = settled + self.trader.close_gates(now)
        self.settled += settled
        self._desk.keep(changed)
        self._recorder.record(points.of_blocks(changed))

    def _account(self, now: float) -> None:
        self.delivery = self._controller.delivery
        self._recorder.record(points.of_delivery(now, self.duties, self.delivery))
        for market, short_kw in self.trader.observe(now, self.duties, self.delivery, self._longest_step_s).items():
            if short_kw > _NOTICEABLE * getattr(self.duties, f"{market}_kw"):
                self.troubles.report("missed_award", market, f"the fleet is {short_kw:.1f} kW short")
        if self.trader.signal_is_stale:
            self.troubles.report("stale_signal", None, "there is no fresh regulation signal, so it counts as zero")

    async def _plan_while_wanted(self) -> None:
        while self._plan_wanted:
            self._plan_wanted = False
            try:
                await self._plan_once()
            except Exception as error:
                reason = str(error) if isinstance(error, PlanningError) else repr(error)
                self.troubles.report("failed_plan", None, f"{reason}; the last plan goes on until it ends")

    async def _plan_once(self) -> None:
        state = self._compliance.applied_to(self.telemetry.freeze(self._clock()))
        self._keep_books(state.time)
        self._planned_for = state.in_service
        if not state.in_service.any():
            return
        foresee, standing = self._forecasting.as_of(state), self.trader.standing(state.time)
        problem = await asyncio.to_thread(live_problem, self._portfolio, state, foresee, self.troubles, standing)
        if problem is None:
            return
        last_prices = None if self.plan is None else self.plan.solution.prices
        plan = await self._planner.plan(problem, self._time_limit_s, last_prices)
        has_fallback = self.plan is not None and self.plan.problem.slots.holding(self._clock()) is not None
        if plan.solution.solver == "milp" and plan.gap is None and has_fallback:
            raise PlanningError(f"the solver found nothing in {self._time_limit_s:g} s")

        now = self._clock()
        self._keep_books(now)
        self.trader.note(plan, now)
        self.plan, self.plans_made = plan, self.plans_made + 1
        log.info("Plan %d: %s", self.plans_made, one_line(plan, self._portfolio.currency))
        if shortfalls := plan.outcome.shortfalls:
            self.troubles.report("shortfall", None, "; ".join(map(str, shortfalls[:5])))
        self._recorder.record(points.of_plan(state.time, plan))
        offers = points.open_offers(plan)
        self._recorder.later(partial(self._store.add_plan, state.time, summary(plan, self._portfolio.currency), offers))
        self.control_step()
