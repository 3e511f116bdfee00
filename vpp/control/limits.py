"""Writes each limit in one form: a bound on the summed power of a group of batteries."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vpp.control.flows import SiteFlows
from vpp.model.events import Event
from vpp.model.fleet import Fleet
from vpp.model.inverter import intake_room_kw, inverter_room_kw
from vpp.model.products import Headroom
from vpp.model.rank import Rule

UP, DOWN = 1, -1  # a limit on export bounds discharging, and one on import bounds charging


@dataclass(frozen=True)
class Limit:
    """In each group, the sum of `sign * power` is at most `most_kw`. A negative bound forces the other way."""

    rule: Rule
    sign: int
    group: np.ndarray  # [battery]
    most_kw: np.ndarray  # [group]; infinite for one with no limit
    only_stops: bool = False  # it never turns a battery the other way

    @property
    def shared(self) -> bool:
        """It spans sites, so no site can keep it by itself."""
        return self.rule in (Rule.FEEDER_LIMIT, Rule.EVENT_LIMIT, Rule.EVENT)

    def total(self, values: np.ndarray) -> np.ndarray:
        """[group]"""
        if len(self.most_kw) == 2:  # as for any event; `bincount` is slow where most values go to one group
            return np.einsum("gb,b->g", self._members_of_two, values)
        return np.bincount(self.group, values, len(self.most_kw))

    @cached_property
    def _members_of_two(self) -> np.ndarray:
        return np.array([1 - self.group, self.group], dtype=float)

    def spare_kw(self, power_kw: np.ndarray, headroom: Headroom | None = None) -> np.ndarray:
        """[group]: what is left at this base power, with the bands fully activated. It is negative for an excess."""
        if self.rule == Rule.NOMINATION:  # it is for base power, and the products are delivered on top of it
            headroom = None
        swing_kw = 0.0 if headroom is None else headroom.up_kw if self.sign == UP else headroom.down_kw
        return self.most_kw - self.total(self.sign * power_kw + swing_kw)

    def fitted(self, wanted_kw: np.ndarray, spare_kw: np.ndarray) -> np.ndarray:
        """Scales the batteries of each group down alike, until their sum is no more than the group's spare."""
        return wanted_kw * self.share_that_fits(wanted_kw, spare_kw)

    def share_that_fits(self, wanted_kw: np.ndarray, spare_kw: np.ndarray) -> np.ndarray:
        """[battery]: all of it in a group that wants nothing."""
        return np.minimum((np.maximum(spare_kw, 0) + 1e-9) / np.maximum(self.total(wanted_kw), 1e-9), 1)[self.group]


def limits_of(fleet: Fleet, flows: SiteFlows, events: Sequence[Event]) -> list[Limit]:
    """Returns the limits that outrank every order and award, in rank order. The events are those in force."""
    limits = [*_of_sites(fleet, flows), *_of_feeders(fleet, flows)]
    for event in events:
        if event.limit_kw < np.inf:
            limits.append(_of_event(Rule.EVENT_LIMIT, fleet, event, event.limit_kw, flows.counted_kw(DOWN)))
    return limits


def reductions_of(fleet: Fleet, flows: SiteFlows, events: Sequence[Event], shifted_kw: np.ndarray) -> list[Limit]:
    """Returns the events' reductions, which yield to the orders and the awards. A load that was moved away counts."""
    return [
        _of_event(Rule.EVENT, fleet, event, -event.reduction_kw, shifted_kw - flows.stray_kw)
        for event in events
        if event.reduction_kw > -np.inf
    ]


def peak_cap_of(fleet: Fleet, flows: SiteFlows, peak_cap_kw: np.ndarray) -> list[Limit]:
    """Returns the plan's cap on each site's import, if it has any. It yields to every other rank."""
    if not np.isfinite(peak_cap_kw).any():
        return []
    return [Limit(Rule.PLAN, DOWN, fleet.batteries.site, peak_cap_kw - flows.net_load_kw)]


def permitted_kw(fleet: Fleet, flows: SiteFlows) -> np.ndarray:
    """[site]: the most that its owner's permissions let its batteries give."""
    net_kw = flows.net_load_kw
    most_kw = np.where(fleet.sites.may_export_from_battery, np.inf, net_kw)
    if flows.sellable_kw is not None:
        most_kw = np.minimum(most_kw, net_kw + np.maximum(flows.pv_kw + flows.sellable_kw, 0))
    if flows.unbacked_kw is not None:
        most_kw = np.minimum(most_kw, net_kw - flows.unbacked_kw)
    return np.maximum(most_kw, 0)


def _of_sites(fleet: Fleet, flows: SiteFlows) -> Iterator[Limit]:
    sites, site, net_kw = fleet.sites, fleet.batteries.site, flows.net_load_kw
    if not sites.limited.any() and flows.unbacked_kw is None:
        return
    for rule, sign, most_kw in (
        (Rule.INVERTER, UP, inverter_room_kw(sites, flows.pv_kw)),
        (Rule.INVERTER, DOWN, intake_room_kw(sites, flows.pv_kw)),
        (Rule.PERMISSION, UP, permitted_kw(fleet, flows)),
        (Rule.PERMISSION, DOWN, np.where(sites.may_charge_from_grid, np.inf, np.maximum(-net_kw, 0))),
        (Rule.SITE_LIMIT, UP, sites.export_limit_kw + net_kw - flows.held_back_kw),
        (Rule.SITE_LIMIT, DOWN, sites.import_limit_kw - net_kw),
    ):
        if most_kw.min() < np.inf:
            yield Limit(rule, sign, site, most_kw, only_stops=rule != Rule.SITE_LIMIT)


def _of_feeders(fleet: Fleet, flows: SiteFlows) -> Iterator[Limit]:
    """The batteries with no feeder make a last group."""
    if not len(feeders := fleet.feeders):
        return
    group = fleet.feeder_or_none[fleet.batteries.site]
    for sign, limit_kw in ((UP, feeders.export_limit_kw), (DOWN, feeders.import_limit_kw)):
        most_kw = limit_kw + sign * (fleet.by_feeder @ flows.counted_kw(sign))
        yield Limit(Rule.FEEDER_LIMIT, sign, group, np.append(most_kw, np.inf))


def _of_event(rule: Rule, fleet: Fleet, event: Event, limit_kw: float, drawn_kw: np.ndarray) -> Limit:
    inside = event.covers(fleet.sites.feeder)
    most_kw = np.array([np.inf, limit_kw - drawn_kw[inside].sum()])
    return Limit(rule, DOWN, inside[fleet.batteries.site].astype(int), most_kw)
