"""Works out what each battery could give to the awards, within what the higher ranks leave."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vpp.control.limits import DOWN, UP, Limit
from vpp.control.ranges import Range, Setting
from vpp.control.relief import Leeway, relieved
from vpp.control.situation import Situation
from vpp.model.absent import or_zero
from vpp.model.battery import absorbable_kwh, deliverable_kwh
from vpp.model.obligations import Obligation
from vpp.model.products import Headroom, Rules
from vpp.model.rank import Rule
from vpp_drivers.law import clip

RESTORE_WITHIN_H = 0.25
_LEAN = 0.1  # of a battery's rating; more would buy much energy only to stand by


@dataclass(frozen=True)
class Reach:
    """What each battery could give to the awards at present, as [battery]. Energy is on the AC side."""

    lowest_kw: np.ndarray  # within its ratings, and its share of its site's limits
    highest_kw: np.ndarray
    low_base_kw: np.ndarray  # the base power to which it would give way for a band that goes up
    high_base_kw: np.ndarray  # and for one that goes down
    out_kwh: np.ndarray
    in_kwh: np.ndarray
    shared: Sequence[Limit]
    able: Mapping[str, np.ndarray]  # by product
    lean_kw: np.ndarray  # how much further base power may go, as a last resort

    @cached_property
    def leaning(self) -> "Reach":
        """The reach with base power leaning a little beyond the plan's, which makes up for an error of the forecast."""
        down_kw = clip(self.low_base_kw - np.maximum(self.lowest_kw, -self.in_kwh / RESTORE_WITHIN_H), 0, self.lean_kw)
        up_kw = clip(np.minimum(self.highest_kw, self.out_kwh / RESTORE_WITHIN_H) - self.high_base_kw, 0, self.lean_kw)
        for limit in self.shared:
            if limit.sign == UP:
                up_kw = limit.fitted(up_kw, limit.spare_kw(self.high_base_kw))
            else:
                down_kw = limit.fitted(down_kw, limit.spare_kw(self.low_base_kw))
        return replace(self, low_base_kw=self.low_base_kw - down_kw, high_base_kw=self.high_base_kw + up_kw)

    def by_power_kw(self, rules: Rules, taken: Headroom) -> np.ndarray:
        """Returns the widest band of a product that fits beside those that are taken."""
        up, down = rules.up.power, rules.down.power
        most_kw = (self.highest_kw - self.lowest_kw - taken.up_kw - taken.down_kw) / (up + down)
        if up:
            most_kw = np.minimum(most_kw, (self.highest_kw - self.low_base_kw - taken.up_kw) / up)
        if down:
            most_kw = np.minimum(most_kw, (self.high_base_kw - self.lowest_kw - taken.down_kw) / down)
        return np.maximum(most_kw, 0) * self.able[rules.name]

    def energy_kwh(self, rules: Rules) -> np.ndarray:
        """Returns the energy behind a product, on the side of it that has less."""
        if rules.up.power and rules.down.power:
            return np.minimum(self.out_kwh, self.in_kwh)
        return self.out_kwh if rules.up.power else self.in_kwh

    def count_able(self, rules: Rules) -> int:
        """Returns how many batteries may hold a product, and have energy for it."""
        return int(np.count_nonzero(self.able[rules.name] & (self.energy_kwh(rules) > 0)))

    def within_shared(self, rules: Rules, wanted_kw: np.ndarray, taken: Headroom) -> np.ndarray:
        """Scales bands down to what the limits of feeders and events leave beside those that are taken."""
        for limit in self.shared:
            before_kw = self._farthest_kw(limit.sign, taken.up_kw, taken.down_kw)
            up_kw, down_kw = taken.up_kw + rules.up.power * wanted_kw, taken.down_kw + rules.down.power * wanted_kw
            more_kw = limit.sign * (self._farthest_kw(limit.sign, up_kw, down_kw) - before_kw)
            wanted_kw = wanted_kw * limit.share_that_fits(more_kw, limit.spare_kw(before_kw))
        if (span := self._feeder_span) is not None:
            spare_kw = span.spare_kw(taken.up_kw + taken.down_kw)
            wanted_kw = span.fitted(wanted_kw, spare_kw / (rules.up.power + rules.down.power))
        return wanted_kw

    def _farthest_kw(self, sign: int, up_kw: np.ndarray, down_kw: np.ndarray) -> np.ndarray:
        """Returns the power with the bands fully activated one way. Base power has to leave room for the other way."""
        if sign == UP:
            return (
                np.where(down_kw > 0, np.maximum(self.low_base_kw, self.lowest_kw + down_kw), self.low_base_kw) + up_kw
            )
        return np.where(up_kw > 0, np.minimum(self.high_base_kw, self.highest_kw - up_kw), self.high_base_kw) - down_kw

    @cached_property
    def _feeder_span(self) -> Limit | None:
        """One base power has to suit both sides of the bands, so together they must fit between a feeder's limits."""
        limits = {limit.sign: limit for limit in self.shared if limit.rule == Rule.FEEDER_LIMIT}
        return replace(limits[UP], most_kw=limits[UP].most_kw + limits[DOWN].most_kw) if limits else None


def reach_of(now: Situation, awards: Sequence[Obligation], base_kw: np.ndarray) -> Reach:
    """Base power gives way to an award, except in a call. Where it leans the other way, it adds to the room."""
    capability, batteries = now.capability, now.capability.fleet.batteries
    called = any(award.is_called for award in awards)
    lowest_kw, highest_kw = _within_site_kw(now)
    free = Range(
        clip(lowest_kw, now.ordered.low_kw, now.ordered.high_kw),
        clip(highest_kw, now.ordered.low_kw, now.ordered.high_kw),
        now.ordered.low_by,
        now.ordered.high_by,
    )
    shared = [limit for limit in now.limits if limit.shared]
    low_base_kw, high_base_kw = (
        relieved(Setting(clip(kw, free.low_kw, free.high_kw), free.low_by), shared, [Leeway(free)]).power_kw
        for kw in (base_kw if called else np.minimum(base_kw, 0), np.maximum(base_kw, 0))
    )
    energy_kwh = or_zero(now.readings.soc) * batteries.capacity_kwh
    out_kwh = deliverable_kwh(batteries, energy_kwh, capability.min_soc * batteries.capacity_kwh)
    ours = now.commanded[batteries.site]
    able = {award.rules.name: capability.can_serve(award.rules) & ours for award in awards}
    in_kwh = absorbable_kwh(batteries, energy_kwh)
    lean_kw = _LEAN * batteries.rated_kw * (capability.dependable & ours & (not called))
    return Reach(lowest_kw, highest_kw, low_base_kw, high_base_kw, out_kwh, in_kwh, shared, able, lean_kw)


def _within_site_kw(now: Situation) -> tuple[np.ndarray, np.ndarray]:
    """Returns each battery's lowest and highest power. A site's batteries share its limits by their ratings."""
    charge_kw, discharge_kw = now.capability.charge_kw, now.capability.discharge_kw
    lowest_kw, highest_kw = -charge_kw, discharge_kw
    for limit in reversed([limit for limit in now.limits if not limit.shared]):
        size_kw = charge_kw + discharge_kw + 1e-9
        end_kw = limit.sign * (limit.most_kw / limit.total(size_kw))[limit.group] * size_kw
        nearer = np.minimum if limit.sign == UP else np.maximum
        lowest_kw, highest_kw = (clip(nearer(kw, end_kw), -charge_kw, discharge_kw) for kw in (lowest_kw, highest_kw))
    return lowest_kw, highest_kw
