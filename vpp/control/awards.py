"""Delivers the awards: it measures the response, shares the bands out, and keeps base power from undoing them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate

import numpy as np

from vpp.control.allocation import Allocator
from vpp.control.guidance import Guidance
from vpp.control.handover import Handover
from vpp.control.limits import UP
from vpp.control.outbox import Outbox
from vpp.control.ranges import NEGLIGIBLE_KW, Claim, Range, Setting, granted
from vpp.control.reach import RESTORE_WITHIN_H, Reach, reach_of
from vpp.control.relief import Leeway, relieved
from vpp.control.response import ResponseWatch
from vpp.control.situation import Situation
from vpp.model.fleet import Fleet
from vpp.model.obligations import Obligation, Obligations
from vpp.model.products import Headroom
from vpp.model.rank import Rule
from vpp.model.rows import RowState, per_battery
from vpp.model.timing import Timing
from vpp_drivers.law import Bands, base_power, battery_power


@dataclass(frozen=True)
class Holding:
    """The bands that the batteries hold, and what those claim of base power, in rank order."""

    band_kw: dict[str, np.ndarray] = field(default_factory=dict)
    headroom: Headroom | None = None
    claims: Sequence[Claim] = ()

    def leeways(self, now: Situation) -> list[Leeway]:
        """Returns the ranges within which a limit may move base power, from the narrowest to the device's own."""
        sold = list(accumulate(self.claims, Range.narrowed, initial=now.ordered))[1:]
        unsold = [now.ordered, now.own] if now.orders else [now.own]
        return [*(Leeway(left, self.headroom) for left in reversed(sold)), *map(Leeway, unsold)]


class Awards(RowState):
    """With no award there is no band, whatever the plan holds."""

    bid_kw: np.ndarray = per_battery(0.0)  # its part of the activated energy bids, which it counts as base power
    _yielded_kw: np.ndarray = per_battery(0.0)  # of that part, which its own base power has given up
    floor_kw: np.ndarray = per_battery(-np.inf)  # under base power, in a call or while a bid is activated

    def __init__(self, fleet: Fleet, timing: Timing) -> None:
        super().__init__(fleet)
        self._quiet_after_s = timing.quiet_after_s
        self._allocator = Allocator(fleet, timing.period_s)
        self.handover = Handover(fleet)
        self.watch = ResponseWatch(fleet, timing.command_lifetime_s)
        self.floor_is_for: list[tuple[str, float, bool]] | None = None

    def measure(self, now: Situation, obligations: Obligations, told: Outbox) -> dict[str, float]:
        """Returns the response to each award, over the sites that are commanded and heard."""
        readings, held = now.readings, told.bands
        heard = ((told.live | told.unconfirmed) & (readings.age_s <= self._quiet_after_s))[held.site]
        base_kw = readings.base_kw
        if np.isnan(base_kw[heard]).any():
            base_kw = np.where(np.isnan(base_kw), battery_power(held, now.flows.net_load_kw, now.own.room, {}), base_kw)
        # Base power that falls takes back what a call gave, unless an order has taken that battery out of the call.
        floor_kw = np.where(now.ordered.high_kw < now.own.high_kw, -np.inf, self.floor_kw)
        base_kw = np.maximum(base_kw - self.bid_kw, floor_kw)
        beyond_kw = np.where(heard, readings.battery_kw - base_kw, np.nan)
        banded = [award for award in obligations.values() if award.holds_band]
        unconfirmed = told.unconfirmed[held.site]
        delivered_kw = self.watch.judge(readings.time, banded, held.product_kw, beyond_kw - self.bid_kw, unconfirmed)
        for name in obligations.keys() - delivered_kw.keys():
            banded_kw = self.watch.explained_kw(held.product_kw, beyond_kw - self.bid_kw)
            delivered_kw[name] = float(np.nansum(beyond_kw - banded_kw))
        return delivered_kw

    def hold(self, now: Situation, obligations: Obligations, wished: Bands, plan: Guidance, afresh: bool) -> Holding:
        """Shares the bands out. `wished` is the plan's band of base power, and `afresh` says that it is a new one."""
        banded = [award for award in obligations.values() if award.holds_band]
        called = any(award.is_called for award in banded)
        wished_kw = plan.band_kw if afresh else None
        if self.handover.band_kw:
            banded = self.handover.left_to_share(banded)
            wished_kw = self._allocator.band_kw = self.handover.band_kw
        occasion = [(name, award.award_kw, award.is_called) for name, award in obligations.items()]
        if not called and len(banded) == len(obligations):
            if self.floor_is_for is not None:
                self.floor_is_for, self.floor_kw = None, np.full_like(self.floor_kw, -np.inf)
            return self._held(now, banded, wished_kw, plan.planned_kw)

        ours = now.commanded[wished.site]
        if occasion != self.floor_is_for:
            # The floor is the base that goes with these awards, which at a block's start is not that of a moment ago.
            uncalled = self._held(now, [replace(award, share=0) for award in banded], wished_kw, plan.planned_kw)
            # It never starts to charge against what is running, and for a bid that is all that it must not do.
            base_kw = np.maximum(_base_kw(now, wished, uncalled) - self._yielded_kw, np.minimum(self.floor_kw, 0))
            self.floor_kw = np.where(ours, base_kw if called else np.minimum(base_kw, 0), -np.inf)
            self.floor_is_for = occasion
        elif (joining := ours & np.isinf(self.floor_kw)).any():  # these go on from the base that they have alone
            base_kw = _base_kw(now, wished, Holding())
            self.floor_kw = np.where(joining, np.maximum(base_kw, 0) * called, self.floor_kw)
        holding = self._held(now, banded, wished_kw, self.floor_kw if called else plan.planned_kw)
        headroom_claims, backing_claims = holding.claims[:1], holding.claims[1:]
        return replace(holding, claims=[*headroom_claims, Claim(Rule.AWARD, self.floor_kw), *backing_claims])

    def add_bids(self, now: Situation, obligations: Obligations, setting: Setting, left: Leeway) -> Setting:
        """Adds the activated energy bids to base power, as far as every limit allows."""
        given_kw, unbid_kw = self.bid_kw, setting.power_kw
        self.bid_kw = np.zeros_like(unbid_kw)
        for bid in (award for award in obligations.values() if not award.holds_band):
            able = now.capability.can_serve(bid.rules)
            spare_kw = np.maximum(left.range.high_kw - setting.power_kw, 0) * able
            for limit in (limit for limit in now.limits if limit.sign == UP):
                spare_kw = limit.fitted(spare_kw, limit.spare_kw(setting.power_kw, left.headroom))
            added_kw = _up_to(bid.award_kw, spare_kw)
            yielding_kw = _yielding_kw(now, setting, left, given_kw - added_kw) * able
            part_kw = added_kw + _up_to(bid.award_kw - added_kw.sum(), yielding_kw)
            self.bid_kw = self.bid_kw + part_kw
            bound_by = np.where(part_kw > NEGLIGIBLE_KW, Rule.AWARD.value, setting.bound_by)
            setting = Setting(setting.power_kw + added_kw, bound_by)
        self._yielded_kw = self.bid_kw - (setting.power_kw - unbid_kw)
        return setting

    def _held(
        self,
        now: Situation,
        awards: Sequence[Obligation],
        wished_kw: dict[str, np.ndarray] | None,
        base_kw: np.ndarray,
    ) -> Holding:
        if not awards:
            self._allocator.clear()
            return Holding()
        reach = reach_of(now, awards, base_kw)
        self._allocator.share(now.readings.time, awards, wished_kw, reach)
        band_kw, headroom = self._allocator.band_kw, self._allocator.headroom(awards)
        holds = headroom.up_kw + headroom.down_kw > 0
        highest_kw = np.where(holds, reach.highest_kw - headroom.up_kw, np.inf)
        lowest_kw = np.minimum(np.where(holds, reach.lowest_kw + headroom.down_kw, -np.inf), highest_kw)
        claims = Claim(Rule.AWARD, lowest_kw, highest_kw), _backing(awards, band_kw, headroom, reach)
        return Holding(band_kw, headroom, claims)


def _base_kw(now: Situation, wished: Bands, holding: Holding) -> np.ndarray:
    bands = granted(wished, [*now.orders, *holding.claims])
    unlimited = Setting(base_power(bands, now.flows.net_load_kw, now.own.room), now.own.low_by)
    return relieved(unlimited, now.limits, holding.leeways(now)).power_kw


def _up_to(total_kw: float, parts_kw: np.ndarray) -> np.ndarray:
    return parts_kw * min(max(total_kw, 0) / max(parts_kw.sum(), 1e-9), 1)


def _yielding_kw(now: Situation, setting: Setting, left: Leeway, given_kw: np.ndarray) -> np.ndarray:
    """Returns the base power that has taken a bid's room, and so gives way to it.

    That is what the battery was already giving to the bid, and export that only the plan asks for.
    """
    fleet, free_kw = now.capability.fleet, np.maximum(setting.power_kw - np.maximum(left.range.low_kw, 0), 0)
    planned_kw = free_kw * (setting.bound_by == Rule.PLAN.value)
    export_kw = fleet.by_site @ setting.power_kw - np.maximum(now.flows.net_load_kw, 0)
    exported = np.clip(export_kw / np.maximum(fleet.by_site @ planned_kw, 1e-9), 0, 1)[fleet.batteries.site]
    return np.maximum(planned_kw * exported, np.minimum(given_kw, free_kw))


def _backing(awards: Sequence[Obligation], band_kw: dict[str, np.ndarray], needed: Headroom, reach: Reach) -> Claim:
    """Steers base power so that the energy behind the bands is kept, or restored."""
    within_h: np.ndarray | float = RESTORE_WITHIN_H
    for rules in (award.rules for award in awards if not award.rules.follows_signal):
        # A call may last for all of its backing time, with the base unable to fall.
        within_h = np.maximum(within_h, rules.backing_h * (band_kw[rules.name] > 0))
    most_kw = np.where(needed.up_kw > 0, (reach.out_kwh - needed.out_kwh) / within_h, np.inf)
    least_kw = np.where(needed.down_kw > 0, (needed.in_kwh - reach.in_kwh) / RESTORE_WITHIN_H, -np.inf)
    return Claim(Rule.AWARD, np.minimum(least_kw, most_kw), most_kw)
