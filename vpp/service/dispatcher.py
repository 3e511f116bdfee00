"""The service itself: a control step and a re-plan, each run by whoever keeps the time."""

import asyncio
import logging
from contextlib import suppress
from functools import partial

import numpy as np

from vpp.config.settings import Settings
from vpp.control.controller import Controller
from vpp.control.state import FleetState
from vpp.planning.plan import Plan, PlanningError
from vpp.reports.summary import one_line, summary
from vpp.service import points
from vpp.service.outlook import live_problem, measured_demand_kw, recalled_history
from vpp.service.planner_process import PlannerProcess
from vpp.service.telemetry import Telemetry
from vpp.service.troubles import Troubles
from vpp.storage.influx import InfluxWriter
from vpp.storage.recorder import Recorder
from vpp.storage.state import StateStore
from vpp_drivers.driver import Clock, Driver
from vpp_drivers.messages import Command, Signal
from vpp_drivers.modbus.driver import ModbusDriver
from vpp_drivers.mqtt.driver import MqttDriver

log = logging.getLogger("vpp")

# Together these keep a stop within ten seconds.
_RELEASE_WITHIN_S = 4.5
_RECORD_WITHIN_S = 3.5
_LOST_SHARE_THAT_REPLANS = 0.1


class Dispatcher:
    """Make it and use it on one event loop."""

    def __init__(self, settings: Settings, clock: Clock) -> None:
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
        self._history = recalled_history(settings, self._store, now)
        self._controller = Controller(portfolio.fleet, timing, self._store.next_epoch(now))
        self.telemetry = Telemetry(portfolio.fleet, timing.stale_after_s, clock, self.troubles, self._recorder.record)
        self.drivers: list[Driver] = []
        if broker is not None:
            self.drivers.append(MqttDriver(broker, settings.topics, settings.mqtt_sites, self.telemetry))
        if settings.modbus_sites:
            self.drivers.append(
                ModbusDriver(settings.modbus_sites, self._store, self.telemetry, clock, timing.revert_s)
            )

        names = {name for site in settings.modbus_sites for name in site.names}
        if orphans := sorted(set(self._store.held_devices()) - names):
            log.warning("No longer configured, so their owners' settings cannot be restored: %s", ", ".join(orphans))

        self.plan: Plan | None = None
        self.plans_made = 0
        self.commands: dict[str, Command] = {}  # the latest of each site
        self._planning: asyncio.Task[None] | None = None
        self._plan_wanted = False
        self._planned_for = np.zeros(len(portfolio.fleet.sites), dtype=bool)
        self._recorded_aging_cost = 0.0

    def start(self) -> None:
        for driver in self.drivers:
            driver.start()

    def control_step(self) -> None:
        """Freeze the readings, compute, write. It waits for nothing."""
        state = self.telemetry.freeze(self._clock())
        self._remember(state)
        self._dispatch(state.time, self._controller.step(state, self.plan))
        aging_cost = self.telemetry.aging_cost - self._recorded_aging_cost
        self._recorded_aging_cost = self.telemetry.aging_cost
        self._recorder.record(points.of_fleet(self._portfolio.fleet, state, aging_cost))
        self._recorder.record(points.of_health(state.time, self.troubles.counts(), self._recorder.backlog))

        appeared, lost = state.in_service & ~self._planned_for, self._planned_for & ~state.in_service
        if appeared.any() or lost.sum() > _LOST_SHARE_THAT_REPLANS * self._planned_for.sum():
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
        now = self._clock()
        self._dispatch(now, self._controller.release_all(now))
        self._planner.close()
        with suppress(TimeoutError):
            async with asyncio.timeout(_RELEASE_WITHIN_S):
                await asyncio.gather(*(driver.drain() for driver in self.drivers))
        for driver in self.drivers:
            await driver.close()
        if held := self._store.held_devices():
            log.warning("Not released, so left to their revert timers until the next start: %s", ", ".join(held))
        self._recorder.close(_RECORD_WITHIN_S)
        self._store.close()
        if self._influx is not None:
            self._influx.close()

    def _dispatch(self, now: float, commands: dict[str, Command]) -> None:
        for driver in self.drivers:
            driver.dispatch(commands, Signal(now))
        self.commands |= commands
        self._recorder.record(points.of_commands(now, commands))

    def _remember(self, state: FleetState) -> None:
        demand_kw = measured_demand_kw(self._portfolio, state)
        demand_kw[1, self._controller.curtailing(state)] = np.nan
        if (closed := self._history.observe(state.time, demand_kw)) is not None:
            self._recorder.later(partial(self._store.add_demand, list(self._portfolio.fleet.sites.id), closed))
            # With InfluxDB, points in the store are those that it missed, and there is no other copy.
            self._recorder.later(partial(self._store.prune, state.time, points_too=self._influx is None))

    async def _plan_while_wanted(self) -> None:
        while self._plan_wanted:
            self._plan_wanted = False
            try:
                await self._plan_once()
            except Exception as error:
                reason = str(error) if isinstance(error, PlanningError) else repr(error)
                self.troubles.report("failed_plan", None, f"{reason}; the last plan goes on until it ends")

    async def _plan_once(self) -> None:
        state = self.telemetry.freeze(self._clock())
        self._planned_for = state.in_service
        if not state.in_service.any():
            return
        problem = await asyncio.to_thread(live_problem, self._portfolio, state, self._history.snapshot(), self.troubles)
        if problem is None:
            return
        last_prices = None if self.plan is None else self.plan.solution.prices
        plan = await self._planner.plan(problem, self._time_limit_s, last_prices)
        has_fallback = self.plan is not None and self.plan.problem.slots.holding(self._clock()) is not None
        if plan.solution.solver == "milp" and plan.gap is None and has_fallback:
            raise PlanningError(f"the solver found nothing in {self._time_limit_s:g} s")

        self.plan, self.plans_made = plan, self.plans_made + 1
        log.info("Plan %d: %s", self.plans_made, one_line(plan, self._portfolio.currency))
        if shortfalls := plan.outcome.shortfalls:
            self.troubles.report("shortfall", None, "; ".join(map(str, shortfalls[:5])))
        self._recorder.record(points.of_plan(state.time, plan))
        offers = points.open_offers(plan)
        self._recorder.later(partial(self._store.add_plan, state.time, summary(plan, self._portfolio.currency), offers))
        self.control_step()
