"""Says what the device and its owner leave each battery, and what the operator's orders then claim of it."""

from collections.abc import Callable, Sequence

import numpy as np

from vpp.control.ranges import Claim, Range
from vpp.model.absent import or_zero
from vpp.model.capability import Capability
from vpp.model.fleet import Fleet
from vpp.model.rank import Rule
from vpp.model.readings import Readings
from vpp_drivers.law import AFTER_LOSSES, Room, clip

_SLIVER = 1e-6
_OBEYS_WITHIN_KW = 0.1


def own_range(
    capability: Capability,
    readings: Readings,
    commanded: np.ndarray,
    hold_s: float,
    due_kw: Callable[[Room], np.ndarray],
) -> Range:
    """Returns the power that each battery could hold for `hold_s`. One that is not commanded stays as measured.

    `due_kw` gives the power that the last commands ask for within some room.
    """
    batteries = capability.fleet.batteries
    rated = Room(capability.charge_kw, capability.discharge_kw)
    floor_soc = capability.owners_min_soc
    measured_kw = or_zero(readings.battery_kw)
    # Near an end of its window a battery's room shrinks fast, so the SOC is brought forward from the reading's time.
    since_h = np.maximum(readings.age_s, 0)[batteries.site] / 3600
    soc = or_zero(readings.soc - measured_kw * since_h / batteries.capacity_kwh)
    room = rated.within(soc, floor_soc, batteries.max_soc, batteries.capacity_kwh, hold_s)
    low_by = np.where(room.charge_kw < rated.charge_kw, Rule.SOC_WINDOW.value, Rule.DEVICE.value)
    floor_by = np.where(floor_soc > 0, Rule.BACKUP_FLOOR.value, Rule.SOC_WINDOW.value)
    high_by = np.where(room.discharge_kw < rated.discharge_kw, floor_by, Rule.DEVICE.value)
    if ((measured_kw > room.discharge_kw) | (-measured_kw > room.charge_kw)).any():
        # A device that does not taper obeys in full right up to the end of its window, and limits have to count that.
        full_kw = measured_kw * (np.abs(measured_kw - due_kw(rated)) < _OBEYS_WITHIN_KW)
        room = Room(
            clip(-full_kw * (room.charge_kw > 0), room.charge_kw, rated.charge_kw),
            clip(full_kw * (room.discharge_kw > 0), room.discharge_kw, rated.discharge_kw),
        )
    commanded = commanded & capability.usable
    if commanded.all():
        return Range(-room.charge_kw, room.discharge_kw, low_by, high_by)

    ours = commanded[batteries.site]
    measured_kw = measured_kw * readings.on_grid[batteries.site]
    left_by = np.where(capability.usable, Rule.NO_PLAN.value, Rule.DEVICE.value)
    barred_by = np.where(capability.commandable, left_by, capability.barred_by)[batteries.site]
    return Range(
        np.where(ours, -room.charge_kw, measured_kw),
        np.where(ours, room.discharge_kw, measured_kw),
        np.where(ours, low_by, barred_by),
        np.where(ours, high_by, barred_by),
    )


def order_claims(capability: Capability, readings: Readings, own: Range, hold_s: float) -> list[Claim]:
    """Returns the claims of the raised floors and of the overrides, if there are any."""
    claims, most_kw = [], own.high_kw
    if capability.raised_soc.any():
        claims.append(Claim(Rule.RAISED_FLOOR, high_kw=above_raised_floor_kw(capability, readings, hold_s)))
        most_kw = np.minimum(most_kw, claims[0].high_kw)
    if not np.isnan(capability.override_kw).all():
        own_kw = _override_kw(capability, Room(-own.low_kw, most_kw))
        claims.append(Claim(Rule.OVERRIDE, np.fmax(own_kw, -np.inf), np.fmin(own_kw, np.inf)))
    return claims


def permission_claim(fleet: Fleet, net_load_kw: np.ndarray, orders: Sequence[Claim]) -> Claim:
    """With no surplus, an order cannot make a battery charge that may not draw on the grid. Its neighbour runs on."""
    must_charge = np.logical_or.reduce([np.less(order.high_kw, 0) for order in orders])
    barred = (~fleet.sites.may_charge_from_grid & (net_load_kw >= 0))[fleet.batteries.site]
    return Claim(Rule.PERMISSION, np.where(must_charge & barred, 0, -np.inf))


def above_raised_floor_kw(capability: Capability, readings: Readings, hold_s: float) -> np.ndarray:
    """Returns the most that each battery may give. Under its raised floor that is negative, so it has to charge."""
    above_kw = (readings.soc - capability.raised_soc) * capability.fleet.batteries.capacity_kwh * 3600 / hold_s
    most_kw = np.maximum(AFTER_LOSSES * above_kw, -capability.charge_kw)
    return np.where((capability.raised_soc > capability.owners_min_soc) & ~np.isnan(most_kw), most_kw, np.inf)


def _override_kw(capability: Capability, room: Room) -> np.ndarray:
    """A site's batteries share its fixed power by their room, or with none by their ratings. It is NaN elsewhere."""
    fleet, batteries = capability.fleet, capability.fleet.batteries
    site_kw = capability.override_kw[batteries.site]
    rated_kw = np.where(site_kw > 0, batteries.max_discharge_kw, batteries.max_charge_kw)
    weight = np.maximum(np.where(site_kw > 0, room.discharge_kw, room.charge_kw), 0) + _SLIVER * rated_kw
    share = weight / np.maximum(fleet.by_site @ weight, _SLIVER**2)[batteries.site]
    return np.clip(site_kw * share, -batteries.max_charge_kw, batteries.max_discharge_kw)
