"""Holds demand-response events, sites' permissions and activated balancing energy, on measured power."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from vpp.control.limits import moved_to
from vpp.model.events import Event
from vpp.model.fleet import Fleet
from vpp_drivers.law import Bands, Room, battery_power, relieve
from vpp_drivers.messages import Signal


def within_events(
    fleet: Fleet, bands: Bands, events: Iterable[Event], now: float, net_load_kw: np.ndarray, room: Room
) -> Bands:
    for event in events:
        if event.start <= now < event.end:
            inside = event.covers(fleet.sites.feeder)
            power_kw = battery_power(bands, net_load_kw, room, Signal(now))
            baseline_kw, members = net_load_kw[inside].sum(), inside[bands.site]
            flow_kw = baseline_kw + (bands.regulation_kw - power_kw)[members].sum()
            excess_kw = max(flow_kw - min(event.limit_kw, baseline_kw - event.reduction_kw), 0)
            bands = moved_to(bands, power_kw, relieve(power_kw, np.array([0, excess_kw]), members.astype(int), room))
    return bands


def within_permissions(fleet: Fleet, bands: Bands) -> Bands:
    """A band that includes zero only ever follows the meter."""
    sites = fleet.sites
    if sites.may_charge_from_grid.all() and sites.may_export_from_battery.all():
        return bands
    return replace(
        bands,
        min_kw=np.where(sites.may_export_from_battery[bands.site], bands.min_kw, np.minimum(bands.min_kw, 0)),
        max_kw=np.where(sites.may_charge_from_grid[bands.site], bands.max_kw, np.maximum(bands.max_kw, 0)),
    )


def with_balancing(
    fleet: Fleet, bands: Bands, activated_kw: float, net_load_kw: np.ndarray, room: Room
) -> tuple[Bands, np.ndarray]:
    """Raise the bands and the meters' targets together, which adds to base power. Also returns each battery's part."""
    base_kw, services_kw = battery_power(bands, net_load_kw, room, Signal(0)), bands.regulation_kw + bands.reserve_kw
    spare_kw = np.maximum(room.discharge_kw - base_kw - services_kw, 0)
    site_room_kw = fleet.limits_kw(net_load_kw)[1] + net_load_kw - fleet.by_site @ (base_kw + services_kw)
    spare_kw *= np.clip(site_room_kw / np.maximum(fleet.by_site @ spare_kw, 1e-9), 0, 1)[bands.site]
    part_kw = spare_kw * min(activated_kw / max(spare_kw.sum(), 1e-9), 1)
    min_kw = np.where(part_kw > 0, base_kw + part_kw, bands.min_kw)
    highest_kw = np.maximum(fleet.batteries.max_discharge_kw - services_kw, min_kw)
    max_kw = np.where(part_kw > 0, np.clip(bands.max_kw + part_kw, min_kw, highest_kw), bands.max_kw)
    return replace(bands, min_kw=min_kw, max_kw=max_kw, grid_target_kw=-(fleet.by_site @ part_kw)), part_kw
