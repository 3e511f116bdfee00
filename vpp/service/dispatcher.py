"""The service itself: a control step and a re-plan, each run by whoever keeps the time."""

import asyncio
import logging
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from vpp.config.settings import Settings
from vpp.connectors.desk import Desk
from vpp.connectors.price_feeds import PriceFeeds
from vpp.connectors.webhook import Webhook
from vpp.control.compliance import Compliance
from vpp.control.controller import Controller
from vpp.control.orders import Action, Orders
from vpp.control.state import FleetState
from vpp.model.obligations import Obligations
from vpp.model.row_map import RowMap
from vpp.planning.plan import Plan
from vpp.planning.problem import Problem
from vpp.service.alarms import Alarms, Symptom
from vpp.service.bookkeeping import Books
from vpp.service.drivers import Drivers
from vpp.service.forecasting import Forecasting
from vpp.service.ledger import Ledger
from vpp.service.live_problem import live_problem
from vpp.service.load_watch import LoadWatch
from vpp.service.planning import Planning
from vpp.service.recent import RecentPast
from vpp.service.reloading import reloaded
from vpp.service.surroundings import Surroundings
from vpp.service.telemetry import Telemetry
from vpp.storage import measurements, operations
from vpp_drivers.errors import InputError
from vpp_drivers.messages import Command, Signal

log = logging.getLogger("vpp")

# Together these keep a stop within ten seconds.
_RELEASE_WITHIN_S = 4.5
_RECORD_WITHIN_S = 3.5
_LOST_SHARE_THAT_REPLANS = 0.1


class Dispatcher:
    """Runs the control step and the re-plan for a fleet. Not thread-safe: make it and use it on one event loop."""

    def __init__(self, settings: Settings, surroundings: Surroundings, awarding_itself: bool = False) -> None:
        self.settings = settings
        self._surroundings = surroundings
        self.clock = clock = surroundings.clock
        self.faults = surroundings.faults
        self.store = surroundings.store
        self.recorder = surroundings.recorder
        now, timing, portfolio = clock(), settings.timing, settings.portfolio
        self.planning = Planning(settings, surroundings, self._pose, self._adopt)
        self.telemetry = Telemetry(portfolio.fleet, timing.stale_after_s, clock, self.faults, self.recorder.record)
        self.drivers = Drivers(settings, surroundings, self.telemetry)
        self.books = Books(settings, self.store, self.recorder, self.faults, now, awarding_itself)
        self.desk = Desk(settings, surroundings, self.books.trader, self._on_market_change)
        self.recent = RecentPast(portfolio, self.store, self.recorder, now)
        self._webhook = Webhook(self.faults)
        self.alarms, self.orders = Alarms(self._webhook.send), Orders()
        for action in operations.standing_actions(self.store, now):
            self.orders.take(action)

        # These are of one fleet, and are replaced when the configuration changes.
        self.controller = Controller(portfolio.fleet, timing, self.store.next_epoch(now), loads=portfolio.loads)
        self._loads = LoadWatch(portfolio, timing.stale_after_s)
        self._compliance = Compliance(portfolio.fleet, timing)
        self._forecasting = Forecasting(settings, surroundings)
        self._price_feeds = self._follow_feeds()
        self._ledger = Ledger(portfolio, timing.stale_after_s, self.store, self.recorder, now)
        self._planned_for = np.zeros(len(portfolio.fleet.sites), dtype=bool)

        self.state, self.obligations, self.delivering = (
            self._freeze(),
            Obligations(),
            True,
        )  # as of the last control step
        self._posed, self._recorded_aging_cost, self._stopping = now, 0.0, False
        self._reloading = asyncio.Lock()

    def start(self) -> None:
        portfolio, self._webhook.url = self.settings.portfolio, self.settings.webhook
        self.drivers.serve(self.settings)
        self._forecasting.inbox.start()
        self._price_feeds.start()
        if (portfolio.markets or portfolio.balancing) and not self.settings.shadow:
            self.desk.start()

    def control_step(self) -> None:
        """Freeze the readings, compute, write. It waits for nothing."""
        fleet, trader, controller = self.settings.portfolio.fleet, self.books.trader, self.controller
        lapsed, state = self.orders.expire(self.clock()), self._freeze()
        disobedient = () if self.settings.shadow else fleet.sites.id[self._compliance.judge(state, controller.outbox)]
        for site in disobedient:
            self.faults.report("disobedient_device", site, "it stays outside its band, so it leaves the offers")
        self._keep_books(state.time)
        called, self.obligations, self.state = self.obligations.call, trader.obligations(state.time), state
        self._dispatch(state.time, controller.step(state, self.planning.plan, self.obligations))
        self._record(state)
        self.alarms.update(self._symptoms(state), state.time)

        appeared, lost = state.plannable & ~self._planned_for, self._planned_for & ~state.plannable
        many_lost = lost.sum() > _LOST_SHARE_THAT_REPLANS * self._planned_for.sum()
        surprised, self._loads.surprised = self._loads.surprised, False
        if appeared.any() or many_lost or len(disobedient) or lapsed or surprised or called != self.obligations.call:
            self.planning.want()
        self.planning.catch_up()

    async def act(self, action: Action) -> bool:
        """It takes effect first, since a full disk must not stop a release. Returns whether it was also stored."""
        log.info(
            "%s by %s%s", action.kind.capitalize(), action.who, "".join(f" for {site}" for site in action.sites[:5])
        )
        self.orders.take(action)
        if self.orders.mode != "running":
            self.planning.discard(self.settings)
            self.controller.forget_plan()
            self.books.trader.book.plan((), action.time)
        self.control_step()
        self.planning.want()
        try:
            await asyncio.to_thread(operations.add_action, self.store, action)
        except Exception as error:
            self.faults.report("store_error", None, f"an action could not be stored, so a restart undoes it: {error!r}")
            return False
        return True

    async def reload(self) -> None:
        """Raises `InputError`, and then nothing has changed. Control goes on while the files are read."""
        async with self._reloading:
            try:
                read, unsettled = self._surroundings.read_settings, self.books.trader.book.unsettled
                settings = await asyncio.to_thread(reloaded, self.settings, read, unsettled)
            except InputError as error:
                self.faults.report("refused_reload", None, f"{error} The old configuration stays")
                raise
            settings = replace(settings, shadow=self.settings.shadow)
            forecasting = await asyncio.to_thread(Forecasting, settings, self._surroundings)
            retired = self._price_feeds, self._forecasting.inbox
            if not self._stopping:
                self._change_to(settings, forecasting)
                for part in retired:
                    await part.close()

    async def stop(self) -> None:
        """Release every battery, then write what is left."""
        now, self.obligations, self._stopping = self.clock(), Obligations(), True
        self._dispatch(now, self.controller.release_all(now))
        self._webhook.close()
        await self._price_feeds.close()
        self.planning.close()
        with suppress(TimeoutError):
            async with asyncio.timeout(_RELEASE_WITHIN_S):
                await asyncio.gather(self.desk.close(), self._forecasting.inbox.close(), self.drivers.drain())
        await self.drivers.close()
        self._ledger.close()
        self.recent.close_interval(self.settings.portfolio, now)
        self.recorder.close(_RECORD_WITHIN_S)
        self.store.close()

    def _change_to(self, settings: Settings, forecasting: Forecasting) -> None:
        """Between two control steps. Sites that stay keep their bands until there is a plan for the new fleet."""
        now, old, portfolio = self.clock(), self.settings.portfolio.fleet, settings.portfolio
        row_map, on_mqtt = (
            RowMap.of(old, portfolio.fleet),
            set(self.settings.mqtt_sites) ^ set(settings.mqtt_sites),
        )
        leaving = ~np.isin(np.arange(len(old.sites)), row_map.site) | [site in on_mqtt for site in old.sites.id]
        self._dispatch(now, self.controller.outbox.release(now, leaving))

        self.settings = settings
        self.telemetry.serve(portfolio.fleet)
        self.planning.discard(settings)
        self.books.serve(settings, now)
        self.recent.close_interval(portfolio, now)
        self._loads = LoadWatch(portfolio, settings.timing.stale_after_s, self._loads)
        self.controller = self.controller.successor(portfolio.fleet, row_map, portfolio.loads, self._loads.row_map)
        self._compliance = Compliance(portfolio.fleet, settings.timing)
        forecasting.inbox.inherit(self._forecasting.inbox)
        self._forecasting = forecasting
        self._price_feeds = self._follow_feeds()
        self._ledger = Ledger(portfolio, settings.timing.stale_after_s, self.store, self.recorder, now, self._ledger)
        self._planned_for = np.zeros(len(portfolio.fleet.sites), dtype=bool)
        for kind in ("refused_reload", "feed_error"):
            self.faults.mend(kind)
        self.start()
        self.control_step()
        log.info("Reloaded: %d sites, of which %d are new", len(row_map.site), (row_map.site < 0).sum())

    def _follow_feeds(self) -> PriceFeeds:
        settings, network = self.settings, self._surroundings.network
        return PriceFeeds(settings.feeds, settings.broker, self.faults, self.clock, self.planning.want, network)

    def _freeze(self) -> FleetState:
        state = self._compliance.applied_to(self.telemetry.freeze(self.clock()))
        told_kw = self.controller.outbox.load_kw * (not self.settings.shadow)
        state = self._loads.applied_to(state, self.telemetry.reading_of, told_kw)
        return self.orders.applied_to(state, self.settings.portfolio.fleet)

    def _dispatch(self, now: float, commands: Mapping[str, Command]) -> None:
        self.drivers.dispatch(commands, Signal(now, self.obligations.signal, self.obligations.call))
        if not self.settings.shadow:
            self._surroundings.on_commands(now, commands)
            self.recorder.record(measurements.of_commands(now, commands))

    def _on_market_change(self, replan: bool) -> None:
        """A new signal is passed on at once, not at the next step."""
        if self._stopping:
            return
        if replan:
            self.control_step()
            self.planning.want()
        elif self.obligations.regulation_kw:
            now = self.clock()
            self.obligations = replace(self.obligations, signal=self.books.trader.obligations(now).signal)
            self._dispatch(now, {})

    def _keep_books(self, now: float) -> None:
        changed = self.books.advance(now)
        self.recent.credit(changed, 0.0)
        if not self.settings.shadow:
            self.desk.keep(changed)

    def _record(self, state: FleetState) -> None:
        now, delivery = state.time, self.controller.delivery
        self.delivering = self.books.account(now, self.obligations, delivery)
        self._forecasting.observe(state, self.controller.curtailing(state))
        self._ledger.observe(self.telemetry.latest(), state.in_service & (not self.settings.shadow), now)
        if self.books.trader.peaks is not None:
            self.books.trader.peaks.observe(state.grid_kw)
        aging_cost, self._recorded_aging_cost = (
            self.telemetry.aging_cost - self._recorded_aging_cost,
            self.telemetry.aging_cost,
        )
        self.recent.observe(state, self.planning.plan, self.obligations, delivery, 2 * self.settings.timing.period_s)
        self.recent.credit((), aging_cost)
        self.recorder.record(measurements.of_fleet(self.settings.portfolio.fleet, state, aging_cost))
        self.recorder.record(
            [*measurements.of_health(now, self.faults.counts(), self.recorder.backlog), *self._price_feeds.points(now)]
        )

    def _symptoms(self, state: FleetState) -> Iterator[Symptom]:
        yield from (fault for fault in self.faults.present() if fault[0] != "silent_site")
        site_ids = self.settings.portfolio.fleet.sites.id
        yield from (
            ("silent_site", site, "it is left to its own self-consumption") for site in site_ids[self.telemetry.silent]
        )
        yield from (
            ("disobedient_device", site, "it is out of the offers")
            for site in site_ids[self._compliance.distrusted(state.time)]
        )
        if late_s := self.planning.late_s:
            yield "late_plan", None, f"it is {late_s:.0f} s past its time limit"

    async def _pose(self) -> Problem | None:
        state = self._freeze()
        self._keep_books(state.time)
        self._planned_for, self._posed = state.plannable, state.time
        if not state.plannable.any() or self.orders.mode != "running":
            return None
        foresee, standing = self._forecasting.as_of(state), self.books.trader.standing(state.time)
        return await asyncio.to_thread(live_problem, self.settings.portfolio, state, foresee, self.faults, standing)

    def _adopt(self, plan: Plan) -> None:
        self._keep_books(now := self.clock())
        self.books.note(plan, self._posed, now)
        self.control_step()
