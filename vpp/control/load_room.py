"""Finds what the import limits leave for the flexible loads once the batteries give all that they can."""

from collections.abc import Sequence

import numpy as np

from vpp.control.load_shares import Demand
from vpp.control.ranges import NEGLIGIBLE_KW
from vpp.control.situation import Situation
from vpp.model.events import Event
from vpp.model.fleet import NO_FEEDER
from vpp.model.inverter import inverter_room_kw


def allowed_kw(now: Situation, events: Sequence[Event], house_kw: np.ndarray, demand: Demand) -> np.ndarray:
    """[load]: what it may draw under its site's, its feeder's and the events' limits.

    `house_kw` is each site's net load without the loads of this demand.
    """
    fleet = now.capability.fleet
    sites, feeders, site = fleet.sites, fleet.feeders, fleet.loads.site
    import_kw, free_kw = _least_import_kw(now, house_kw, demand)
    power_kw = demand.fitted_kw(demand.wanted_kw, site, sites.import_limit_kw - import_kw, free_kw)

    import_kw = import_kw + now.flows.counted_kw(-1) - now.flows.net_load_kw
    feeder = fleet.feeder_or_none
    feeder_kw = np.bincount(feeder, import_kw, len(feeders) + 1)
    power_kw = demand.fitted_kw(power_kw, feeder[site], np.append(feeders.import_limit_kw, np.inf) - feeder_kw, free_kw)

    # What a feeder's export limit keeps from an event is left for that feeder's own loads.
    kept_kw = np.maximum(-feeder_kw - np.append(feeders.export_limit_kw, np.inf), 0)
    for event in events:
        inside = event.covers(np.append(np.arange(len(feeders)), NO_FEEDER))
        own_kw = free_kw + demand.in_turn_kw(feeder[site], np.maximum(power_kw - free_kw, 0), kept_kw)
        room_kw = np.array([np.inf, event.limit_kw - (feeder_kw + kept_kw)[inside].sum()])
        power_kw = demand.fitted_kw(power_kw, inside[feeder[site]].astype(int), room_kw, own_kw)
    return power_kw


def _least_import_kw(now: Situation, house_kw: np.ndarray, demand: Demand) -> tuple[np.ndarray, np.ndarray]:
    """Returns each site's import with its batteries at their most, and what each load may draw without raising that.

    A load draws that for free because the site could not export it, from its battery or from its PV.
    """
    fleet, flows = now.capability.fleet, now.flows
    sites, loads = fleet.sites, fleet.loads
    ours = now.commanded & now.capability.usable
    most_kw = fleet.by_site @ now.own.high_kw
    most_kw = np.minimum(most_kw, inverter_room_kw(sites, flows.pv_kw))  # PV beyond that never reaches the meter
    backed_kw = demand.wanted_kw * loads.may_use_battery
    may_export = sites.may_export_from_battery & (fleet.sum_of_loads(demand.wanted_kw - backed_kw) == 0)
    export_kw = np.where(may_export, sites.export_limit_kw, 0)
    if flows.sellable_kw is not None:
        export_kw = np.minimum(export_kw, np.maximum(flows.pv_kw + flows.sellable_kw, 0))
    bound = ours & (most_kw > NEGLIGIBLE_KW)
    free_kw = demand.in_turn_kw(loads.site, backed_kw, np.where(bound, most_kw - house_kw - export_kw, 0))
    net_kw = house_kw + fleet.sum_of_loads(free_kw)
    least_kw = net_kw - np.where(bound, np.clip(net_kw + export_kw, 0, most_kw), most_kw)
    unexported_kw = np.maximum(np.fmin(-sites.export_limit_kw, now.readings.grid_kw) - least_kw, 0)
    return least_kw + unexported_kw, free_kw + demand.in_turn_kw(loads.site, demand.wanted_kw - free_kw, unexported_kw)
