"""Shares among the flexible loads what the import limits leave once the batteries give all that they can."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vpp.control.ranges import NEGLIGIBLE_KW
from vpp.control.situation import Situation
from vpp.model.events import Event
from vpp.model.fleet import NO_FEEDER
from vpp.model.inverter import inverter_room_kw
from vpp.planning.loads.room import sum_before

_SLACK_KW = 0.05  # half of what raises an alarm, so that a plan which fills a limit is left alone


@dataclass(frozen=True)
class Demand:
    """What the commanded loads ask for. Each array is [load]."""

    wanted_kw: np.ndarray
    least_kw: np.ndarray  # it is off, or gets at least this
    fixed: np.ndarray  # it is an unbroken run that has begun
    turn: np.ndarray  # the loads' rows, in the order in which they are served

    def before_kw(self, group: np.ndarray, power_kw: np.ndarray) -> np.ndarray:
        """Returns the summed power of the loads that are served before each one in its group."""
        summed_kw = np.empty(len(power_kw))
        summed_kw[self.turn] = sum_before(group[self.turn], power_kw[self.turn])
        return summed_kw

    def in_turn_kw(self, group: np.ndarray, power_kw: np.ndarray, room_kw: np.ndarray) -> np.ndarray:
        """Returns the part of each load's power that its group's room covers, if each takes all that it can."""
        return np.clip(room_kw[group] - self.before_kw(group, power_kw), 0, power_kw)

    def fitted_kw(
        self, power_kw: np.ndarray, free_kw: np.ndarray, group: np.ndarray, room_kw: np.ndarray
    ) -> np.ndarray:
        """Lowers the loads until each group fits its room. The first `free_kw` of a load takes no room.

        Each load gets its least power in turn, and those that got it share the rest by what more they want.
        """

        def total_kw(values: np.ndarray) -> np.ndarray:
            return np.bincount(group, values, len(room_kw))

        asked_kw = np.maximum(power_kw - free_kw, 0)
        over = total_kw(asked_kw) > room_kw + _SLACK_KW
        if not over.any():
            return power_kw
        left_kw = np.maximum(room_kw - total_kw(asked_kw * self.fixed), 0)
        least_kw = np.clip(self.least_kw - free_kw, 0, asked_kw) * ~self.fixed
        runs = least_kw <= left_kw[group] + _SLACK_KW
        runs &= (least_kw == 0) | (self.before_kw(group, least_kw * runs) + least_kw <= left_kw[group] + _SLACK_KW)
        more_kw = (asked_kw - least_kw) * runs * ~self.fixed
        share = np.clip((left_kw - total_kw(least_kw * runs)) / np.maximum(total_kw(more_kw), NEGLIGIBLE_KW), 0, 1)
        given_kw = (power_kw - more_kw * (1 - share[group])) * runs
        return np.where(over[group], given_kw, power_kw)


def allowed_kw(now: Situation, events: Sequence[Event], house_kw: np.ndarray, demand: Demand) -> np.ndarray:
    """[load]: what it may draw under its site's, its feeder's and the events' limits.

    `house_kw` is each site's net load without the loads of this demand.
    """
    fleet = now.capability.fleet
    sites, feeders, site = fleet.sites, fleet.feeders, fleet.loads.site
    import_kw, free_kw = _least_import_kw(now, house_kw, demand)
    power_kw = demand.fitted_kw(demand.wanted_kw, free_kw, site, sites.import_limit_kw - import_kw)

    import_kw = import_kw + now.flows.counted_kw(-1) - now.flows.net_load_kw
    feeder = np.where(sites.feeder == NO_FEEDER, len(feeders), sites.feeder)  # the sites with none make a last group
    feeder_kw = np.bincount(feeder, import_kw, len(feeders) + 1)
    power_kw = demand.fitted_kw(power_kw, free_kw, feeder[site], np.append(feeders.import_limit_kw, np.inf) - feeder_kw)

    # What a feeder's export limit keeps from an event is left for that feeder's own loads.
    kept_kw = np.maximum(-feeder_kw - np.append(feeders.export_limit_kw, np.inf), 0)
    for event in events:
        inside = event.covers(np.append(np.arange(len(feeders)), NO_FEEDER))
        own_kw = free_kw + demand.in_turn_kw(feeder[site], np.maximum(power_kw - free_kw, 0), kept_kw)
        room_kw = np.array([np.inf, event.limit_kw - (feeder_kw + kept_kw)[inside].sum()])
        power_kw = demand.fitted_kw(power_kw, own_kw, inside[feeder[site]].astype(int), room_kw)
    return power_kw


def _least_import_kw(now: Situation, house_kw: np.ndarray, demand: Demand) -> tuple[np.ndarray, np.ndarray]:
    """Returns each site's import with its batteries at their most, and what each load may draw without raising that.

    A load draws that for free because the battery could not export it.
    """
    fleet, flows = now.capability.fleet, now.flows
    sites, loads = fleet.sites, fleet.loads
    ours = now.commanded & now.capability.usable
    most_kw = fleet.by_site @ now.own.high_kw
    most_kw = np.where(ours, np.minimum(most_kw, np.maximum(inverter_room_kw(sites, flows.pv_kw), 0)), most_kw)
    backed_kw = demand.wanted_kw * loads.may_use_battery
    may_export = sites.may_export_from_battery & (fleet.sum_of_loads(demand.wanted_kw - backed_kw) == 0)
    export_kw = np.where(may_export, sites.export_limit_kw, 0)
    if flows.sellable_kw is not None:
        export_kw = np.minimum(export_kw, np.maximum(flows.pv_kw + flows.sellable_kw, 0))
    bound = ours & (most_kw > NEGLIGIBLE_KW)
    free_kw = demand.in_turn_kw(loads.site, backed_kw, np.where(bound, most_kw - house_kw - export_kw, 0))
    net_kw = house_kw + fleet.sum_of_loads(free_kw)
    return net_kw - np.where(bound, np.clip(net_kw + export_kw, 0, most_kw), most_kw), free_kw
