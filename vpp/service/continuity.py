"""Stores what is going on as it happens, and hands it back to the step after a restart."""

import math
from functools import partial
from itertools import compress
from typing import Any

import numpy as np

from vpp.config.settings import Settings
from vpp.control.step import Step, Stepped
from vpp.runtime.alarms import Alarms
from vpp.runtime.part import Part
from vpp.runtime.surroundings import Surroundings
from vpp.series.slots import DAY_S, Slots
from vpp.storage import offers, operations
from vpp.storage.nominations import standing_nominations
from vpp.storage.state import StateStore
from vpp.trading.activations import Call
from vpp.trading.blocks import BlockAccount
from vpp.trading.trader import SCORES_KEPT

_COUNTS_EVERY_S = 5.0  # a crash loses at most this much of what a block has delivered, or a load has had
_NOMINATED_S = 2.1 * DAY_S  # the furthest that a nomination reaches, over a change of the clocks
_RAISED_WITHIN_S = 30.0  # of when a silence shows, every alarm that still has its cause is up again


class Continuity(Part):
    """A piece is written only when it has changed. The names and the layouts are part of the store's format."""

    def __init__(self, settings: Settings, surroundings: Surroundings, step: Step, alarms: Alarms) -> None:
        super().__init__(settings, surroundings)
        self._step = step
        self._alarms = alarms
        self._counted = -math.inf
        self._floor_kw: np.ndarray | None = None
        self._lead_kwh: np.ndarray | None = None
        store, now = surroundings.store, surroundings.clock()
        self._stored = store.running()
        for action in operations.standing_actions(store, now):
            step.order(action)
        step.trader.scores += offers.scores(store, SCORES_KEPT)
        if not settings.shadow:
            step.trader.resume(offers.unsettled_offers(store))
            self._resume_markets()
            self._resume_nominations(now)
        self._resume_sites()
        alarms.resume(self._stored.get("alarms", {}), until=now + settings.timing.stale_after_s + _RAISED_WITHIN_S)

    def observe(self, stepped: Stepped) -> None:
        step = self._step
        distrusted = stepped.capability.disobedient
        until = step.compliance.distrusted_until[distrusted].tolist()
        self._keep("distrust", dict(zip(step.fleet.sites.id[distrusted].tolist(), until, strict=True)))
        self._keep("calls", list(map(list, step.trader.activations.calls)))
        self._keep("alarms", self._alarms.standing)
        self._keep_floor()
        self._keep_leads()
        if abs(stepped.time - self._counted) >= _COUNTS_EVERY_S:
            self._counted = stepped.time
            self._keep_counts()

    async def close(self) -> None:
        self._step.trader.count.accrue(self.surroundings.clock())
        self._keep_counts()

    def _keep_floor(self) -> None:
        """The base power under a call is what the response is measured from, so a restart must not lower it."""
        awards = self._step.controller.awards
        if awards.floor_kw is not self._floor_kw:
            self._floor_kw, known = awards.floor_kw, np.isfinite(awards.floor_kw)
            keys = compress(self._step.fleet.battery_keys, known)
            floor = {"for": awards.floor_is_for, "kw": dict(zip(keys, awards.floor_kw[known].tolist(), strict=True))}
            self._keep("floor", floor if awards.floor_is_for else {})

    def _keep_leads(self) -> None:
        """They change once an interval, and are many, so the writer's thread lists them."""
        lead_kwh, keys = self._step.controller.steering.outside.lead_kwh, self._step.fleet.battery_keys
        if self._lead_kwh is not None and lead_kwh is not self._lead_kwh and self._step.controller.steering.needed:
            self.surroundings.recorder.later(partial(_store_leads, self.surroundings.store, keys, lead_kwh))
        self._lead_kwh = lead_kwh

    def _keep_counts(self) -> None:
        count, counter = self._step.trader.count, self._step.loads.counter
        accounts = [[*block, each.kept_kwh, each.steps[:]] for block, each in count.accounts.items()]
        called = {"since": dict(count.called_since), "last": dict(count.last_called)}
        if not self.settings.shadow:
            self._keep("delivery", {"blocks": accounts, "called": called})
        loads = zip(self._step.fleet.load_row_of, counter.closes.tolist(), counter.had_kwh.tolist(), strict=True)
        self._keep("loads", [[*key, closes, had_kwh] for key, closes, had_kwh in loads if had_kwh])
        runs = zip(self._step.fleet.load_row_of, counter.closes.tolist(), counter.begun.tolist(), strict=True)
        self._keep("runs", [[*key, closes] for key, closes, begun in runs if begun])

    def _keep(self, name: str, value: Any) -> None:
        if value != self._stored.get(name, type(value)()):
            self._stored[name] = value
            self.surroundings.recorder.later(partial(self.surroundings.store.keep_running, name, value))

    def _resume_markets(self) -> None:
        trader = self._step.trader
        trader.activations.calls += [Call(*call) for call in self._stored.get("calls", ())]
        if floor := self._stored.get("floor"):
            awards = self._step.controller.awards
            awards.floor_is_for = [tuple(award) for award in floor["for"]]
            awards.floor_kw = np.array([floor["kw"].get(key, -np.inf) for key in self._step.fleet.battery_keys])
        if delivery := self._stored.get("delivery"):
            unsettled = {offer.block for offer in trader.book.unsettled}
            for market, start, kept_kwh, steps in delivery["blocks"]:
                if (market, start) in unsettled:
                    trader.count.accounts[market, start] = BlockAccount(kept_kwh, steps[:])
            trader.count.called_since = dict(delivery["called"]["since"])
            trader.count.last_called = dict(delivery["called"]["last"])

    def _resume_nominations(self, now: float) -> None:
        portfolio = self.settings.portfolio
        if portfolio.day_ahead is not None:
            ahead = Slots(
                portfolio.slot_start(now), portfolio.interval_s, math.ceil(_NOMINATED_S / portfolio.interval_s)
            )
            self._step.trader.nominations.fixed = standing_nominations(self.surroundings.store, ahead, portfolio.zone)

    def _resume_sites(self) -> None:
        fleet, counter = self._step.fleet, self._step.loads.counter
        distrust = self._stored.get("distrust", {})
        self._step.compliance.distrusted_until = np.array([distrust.get(site, -np.inf) for site in fleet.row_of])
        if leads := self._stored.get("outside"):
            lead_kwh = np.array([leads.get(key, 0.0) for key in fleet.battery_keys], dtype=float)
            self._step.controller.steering.outside.lead_kwh = lead_kwh
        for site, load, closes, had_kwh in self._stored.get("loads", ()):
            if (row := fleet.load_row_of.get((site, load))) is not None:
                counter.closes[row] = closes
                counter.had_kwh[row] = had_kwh
        for site, load, closes in self._stored.get("runs", ()):
            if (row := fleet.load_row_of.get((site, load))) is not None:
                counter.closes[row] = closes
                counter.begun[row] = True


def _store_leads(store: StateStore, keys: list[str], lead_kwh: np.ndarray) -> None:
    store.keep_running("outside", {key: kwh for key, kwh in zip(keys, lead_kwh.round(3).tolist(), strict=True) if kwh})
