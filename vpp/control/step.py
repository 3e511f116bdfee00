"""The one step that the daemon, the demo, a scenario and the backtest all run.

Readings and orders are handed in as they come. `run` then turns them, at one time, into commands and records. The step
reads no clock, opens nothing and starts no thread.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from vpp.control.compliance import Compliance
from vpp.control.controller import Controlled, Controller
from vpp.control.overloads import OverloadWatch
from vpp.control.pacing import paced_kw
from vpp.control.situation import Moment
from vpp.control.solar_credit import UnsoldPv, sellable_kw
from vpp.metering.gate import Gate
from vpp.metering.loads import LoadWatch
from vpp.model.capability import Capability, Evidence
from vpp.model.events import Event
from vpp.model.fault import Fault
from vpp.model.obligations import NOTICEABLE_SHARE, Obligations
from vpp.model.orders import Action, Orders
from vpp.model.readings import Readings
from vpp.model.rows import RowMap, RowState, per_site
from vpp.model.so_far import SoFar
from vpp.model.timing import Timing
from vpp.planning.live import Outset
from vpp.planning.plan import Plan
from vpp.planning.portfolio import Portfolio
from vpp.trading.book import Offer
from vpp.trading.nominations import Nomination
from vpp.trading.trader import Trader

_LOST_SHARE_THAT_REPLANS = 0.1
_ANSWER_WITHIN_S = 10.0
_NO_CREDIT = UnsoldPv()


@dataclass(frozen=True)
class Stepped:
    """All that one step saw and decided."""

    readings: Readings
    capability: Capability
    obligations: Obligations
    controlled: Controlled
    offers: list[Offer]  # those that it fixed or settled
    shortfall_kw: dict[str, float]  # of each award that is noticeably short
    faults: list[Fault]  # of the markets; each keeps its alarm up for a while
    ailments: list[Fault]  # of sites and limits; each is over as soon as a step no longer lists it
    wants_plan: bool
    nominations: Sequence[Nomination] = ()  # those that it fixed

    @property
    def time(self) -> float:
        return self.readings.time

    @property
    def delivering(self) -> bool:
        """Every award is being kept."""
        return not self.shortfall_kw and not any(award.stale for award in self.obligations.values())


class Step(RowState):
    """Holds the state that lasts from one step to the next. In `shadow` mode it offers nothing and distrusts nobody."""

    _planned_for: np.ndarray = per_site(False)
    _scheduled_for: np.ndarray = per_site(False)  # those, and the sites of which only the loads are planned
    _planned_unconfirmed: np.ndarray = per_site(False)  # so the plan sells nothing of theirs

    def __init__(
        self, portfolio: Portfolio, timing: Timing, epoch: int, awarding_itself: bool = False, shadow: bool = False
    ) -> None:
        super().__init__(portfolio.fleet)
        self._portfolio = portfolio
        self._timing = timing
        self._shadow = shadow
        self.controller = Controller(portfolio, timing, epoch)
        self.handover = self.controller.awards.handover
        self.trader = Trader(portfolio, 2 * timing.period_s, awarding_itself)
        self.gate = Gate(self.fleet, timing.stale_after_s)
        self.loads = LoadWatch(self.fleet, portfolio.zone, timing.stale_after_s)
        self.compliance = Compliance(self.fleet, timing)
        self._overloads = OverloadWatch(timing.period_s)
        self.orders = Orders()
        self.plan: Plan | None = None
        self._obligations: Obligations = {}
        self._events: Sequence[Event] = ()  # in force at the last step
        self._unreported: list[Offer] = []
        self._unreported_nominations: list[Nomination] = []
        self._looked = np.nan
        self._listening_since = -np.inf
        self._started: float | None = None
        self._awarded_since: dict[tuple[str, float], float] = {}

    def serve(self, portfolio: Portfolio, rows: RowMap) -> None:
        """Goes on with a changed portfolio. Sites that stay keep their bands until there is a plan for it."""
        self.remap(rows)
        self._portfolio = portfolio
        self.trader.serve(portfolio)
        self.controller.steering.serve(portfolio)
        self.plan = None

    def order(self, action: Action) -> None:
        """Takes an operator's action. A pause or a release drops the plan, and the offers that are not yet fixed."""
        self.orders = self.orders.after(action)
        if self.orders.mode != "running":
            self.plan = None
            self.controller.guidance.forget()
            self.trader.withdraw(action.time)

    def outset(self, now: float, so_far: SoFar) -> Outset:
        """Returns what a plan that is made now starts from."""
        evidence = self.evidence(now)
        self._unreported += self.trader.advance(now, evidence.capability)
        self._nominate(now)
        capability = evidence.capability(now)
        self._planned_for = capability.plannable
        self._scheduled_for = capability.needs_plan
        self._planned_unconfirmed = capability.unconfirmed
        standing = replace(self.trader.standing(now), so_far=so_far)
        if (steering := self.controller.steering).needed:
            steering.outside.advance(evidence.readings)
            standing = replace(standing, lead_kwh=steering.outside.lead_kwh)
        return Outset(evidence, standing, taper_s=self._timing.revert_s)

    def adopt(self, plan: Plan, now: float, made: float | None = None) -> None:
        """Follows this plan from the next step on. It makes no offer for a gate that closed before it was `made`."""
        assert plan.fleet_version == self.fleet.version
        self.plan = plan
        if not self._shadow:
            if self.trader.is_due(now):  # a gate that has just closed fixes the last plan's offer
                self._unreported += self.trader.advance(now, self.evidence(now).capability)
            self._nominate(now)
            self.trader.note(plan, now if made is None else made)

    def is_due(self, now: float) -> bool:
        """Returns whether a step is needed at once: at a gate, a block's start or end, a call, or after a restart."""
        due = bool(self._unreported) or self.trader.is_due(now) or bool(self.handover.awaited.any())
        due = due or bool(self._unreported_nominations) or (not self._shadow and self.trader.nominations.is_due(now))
        return due or _occasion(self.trader.obligations(now)) != _occasion(self._obligations)

    def evidence(self, now: float) -> Evidence:
        outbox = self.controller.outbox
        readings = self.loads.completed(self.gate.freeze(now), outbox.load_kw * (not self._shadow))
        untrusted = self.compliance.distrusted_until, self.controller.awards.watch.benched_until, outbox.unconfirmed
        return Evidence(self.fleet, readings, self.orders, self._quiet_after_s(now), *untrusted)

    def run(self, now: float, unsold: UnsoldPv = _NO_CREDIT) -> Stepped:
        """Freezes the readings, and works out what to command, what to record and what is amiss."""
        earlier_orders, self.orders = self.orders, self.orders.at(now)
        evidence = self.evidence(now)
        readings, capability = evidence.readings, evidence.capability(now)
        if disobedient := self._judge(readings, capability):
            evidence = replace(evidence, distrusted_until=self.compliance.distrusted_until)
            capability = evidence.capability(now)

        offers, self._unreported = self._unreported + self.trader.advance(now, evidence.capability), []
        earlier, self._obligations = self._obligations, self.trader.obligations(now)
        events = [event for event in self._portfolio.events if event.start <= now < event.end]
        self._nominate(now)
        nominations, self._unreported_nominations = self._unreported_nominations, []
        moment = self._moment(readings, capability, events, unsold)
        self.handover.observe(readings, self.orders, self.controller.outbox)
        controlled = self.controller.step(moment)
        short_kw = self.trader.observe(now, self._obligations, controlled.deliveries)
        short_kw = {
            name: kw for name, kw in short_kw.items() if kw > NOTICEABLE_SHARE * self._obligations[name].award_kw
        }

        faults = list(self._of_markets(readings, short_kw))
        ailments = [*self._overloads.faults(self.fleet, readings, events), *self._of_sites(readings, capability)]
        changed = disobedient or self.orders is not earlier_orders or _calls(earlier) != _calls(self._obligations)
        changed = changed or self._frees_a_short_load(now)
        self._events = events
        wants_plan = (self._fleet_has_changed(capability) or changed) and not self.handover.awaited.any()
        return Stepped(
            readings,
            capability,
            self._obligations,
            controlled,
            offers,
            short_kw,
            faults,
            ailments,
            wants_plan,
            nominations,
        )

    def _moment(self, readings: Readings, capability: Capability, events: Sequence[Event], unsold: UnsoldPv) -> Moment:
        paused = self.orders.mode == "paused"
        paces = paused and len(self.fleet.loads) > 0
        return Moment(
            readings,
            capability,
            self.plan,
            self._obligations,
            events,
            paused=paused,
            standing=self.trader.standing(readings.time),
            markets=list(self.trader.book.rules.values()),
            nominated_kw=self._held_to_kw(readings.time, events),
            paced_kw=paced_kw(self._portfolio, readings, self.loads.counter.closes) if paces else None,
            sellable_kw=sellable_kw(self._portfolio, self._timing, readings, unsold),
        )

    def _nominate(self, now: float) -> None:
        if not self._shadow:
            self._unreported_nominations += self.trader.nominations.advance(now)

    def _held_to_kw(self, now: float, events: Sequence[Event]) -> float | None:
        """Energy that an event pays for is no part of a nomination, so the fleet is not held to one meanwhile."""
        day_ahead = self._portfolio.day_ahead
        if day_ahead is None or not day_ahead.steers or any(event.price_per_kwh > 0 for event in events):
            return None
        return self.trader.nominations.power_at(now)

    def _quiet_after_s(self, now: float) -> float:
        """After the service has stalled, or its clock has jumped, the sites first get their usual time to be heard."""
        timing = self._timing
        if abs(now - self._looked) > timing.period_s + timing.quiet_after_s:
            self._listening_since = now
        self._looked = now
        return timing.stale_after_s if now - self._listening_since < timing.quiet_after_s else timing.quiet_after_s

    def _judge(self, readings: Readings, capability: Capability) -> bool:
        """Returns whether a site has just lost trust."""
        return not self._shadow and bool(
            self.compliance.judge(readings, capability.min_soc, self.controller.outbox).any()
        )

    def _of_sites(self, readings: Readings, capability: Capability) -> Iterator[Fault]:
        yield from self.gate.silences(readings)
        for site in self.fleet.sites.id[capability.disobedient]:
            yield Fault("disobedient_device", site, "it has stayed outside its band, so it is out of the offers")

    def _of_markets(self, readings: Readings, shortfall_kw: dict[str, float]) -> Iterator[Fault]:
        """After a start the sites and the signal get time to be heard, and the batteries to answer an energy bid."""
        now, bidding = readings.time, self.fleet.batteries.site[self.controller.awards.bid_kw > 0]
        # A slow device is read just before it is written, so its answer shows a cycle later still.
        within_s = _ANSWER_WITHIN_S * (1 if readings.follows_signals[bidding].all() else 2)
        self._started = now if self._started is None else min(self._started, now)
        awards = {name: (name, award.award_kw) for name, award in self._obligations.items()}
        self._awarded_since = {key: self._awarded_since.get(key, now) for key in awards.values()}
        for name, award in self._obligations.items():
            if award.stale and now - self._started >= _ANSWER_WITHIN_S:
                yield Fault("stale_signal", None, f"there is no fresh {name} signal, so it counts as zero")
            asked_for_s = abs(now - self._awarded_since[awards[name]]) - self._timing.period_s  # a reading's age
            answered = award.holds_band or asked_for_s >= within_s
            if name in shortfall_kw and answered and now - self._started >= self._timing.quiet_after_s:
                yield Fault("missed_award", name, f"the {name} award is {shortfall_kw[name]:.1f} kW short")

    def _frees_a_short_load(self, now: float) -> bool:
        """An event has just ended, whose limit the plan keeps for the whole slot, and the plan leaves a load short."""
        if self.plan is None or not any(self._portfolio.slot_start(now) < event.end <= now for event in self._events):
            return False
        return any(each.kind == "load" for each in self.plan.outcome.shortfalls)

    def _fleet_has_changed(self, capability: Capability) -> bool:
        """A site has appeared or is reached again, many are lost, or a load has a need that is not in the plan."""
        plannable, planned = capability.plannable, self._planned_for
        surprised, self.loads.surprised = self.loads.surprised, False
        lost = planned & (~plannable | (capability.unconfirmed & ~self._planned_unconfirmed))
        many_lost = np.count_nonzero(lost) > _LOST_SHARE_THAT_REPLANS * np.count_nonzero(planned)
        reached = self._planned_unconfirmed & ~capability.unconfirmed
        appeared = (plannable & (~planned | reached)) | (capability.needs_plan & ~self._scheduled_for)
        return bool(surprised or many_lost or appeared.any())


def _calls(obligations: Obligations) -> dict[str, float]:
    return {name: award.share for name, award in obligations.items() if award.is_called}


def _occasion(obligations: Obligations) -> tuple[dict[str, float], dict[str, float]]:
    return {name: award.award_kw for name, award in obligations.items()}, _calls(obligations)
