"""Mixes a site's schedule with its response, and prices the mix exactly."""

import numpy as np

from vpp.planning.sweep.loops.arrays import (
    EXPORT,
    IMPORT,
    LIMIT_PENALTY,
    MOST_OUT,
    REGULATION,
    RESERVE,
    SOLD,
    Inputs,
    Paths,
    Scratch,
)
from vpp.planning.sweep.loops.compiled import inline, inner
from vpp.planning.sweep.loops.homes import beyond_envelope_kw, held_export_kw, make_feasible, resting_kw, tier_cost
from vpp.planning.sweep.loops.kernel import holding_cost
from vpp.planning.sweep.loops.stage import TIE, bill, power_for

SLACK_KW = 1e-5
_INFEASIBLE = 1e30


@inner
def blend(inputs: Inputs, site: int, paths: Paths, step: float, scratch: Scratch) -> float:
    """Put a mix of the schedule and the response into `scratch.blend`, with its use, and return its own cost.

    It is energy that is mixed, and power follows, so the mix never charges and discharges at once.
    """
    first, count = inputs.first_battery[site], inputs.first_battery[site + 1] - inputs.first_battery[site]
    mixed, response, use_kw = scratch.blend, scratch.response, scratch.use_kw
    for own in range(count):
        _mix(paths.energy[first + own], response.energy[own], step, mixed.energy[own])
        _mix(paths.regulation_kw[first + own], response.regulation_kw[own], step, mixed.regulation_kw[own])
        _mix(paths.reserve_kw[first + own], response.reserve_kw[own], step, mixed.reserve_kw[own])
    _mix(paths.curtailed_kw[site], response.curtailed_kw[0], step, mixed.curtailed_kw[0])
    if inputs.batteries[first].nonlinear and step > 0:
        make_feasible(inputs, site, scratch)

    for slot in range(len(scratch.stages)):
        use_kw[IMPORT, slot], use_kw[REGULATION, slot], use_kw[RESERVE, slot] = inputs.net_kw[site, slot], 0.0, 0.0
    cost = 0.0
    for own in range(count):
        cost += _battery_cost(inputs, first + own, own, scratch)
    return cost + _meter_cost(inputs, site, count, scratch)


@inline
def is_charged(inputs: Inputs, site: int, slot: int, month: int) -> bool:
    """An import in this slot counts toward the site's peak of this month. The first month is 1."""
    return len(inputs.charged) == 0 or inputs.charged[site, slot] == month


@inline
def peak_kw(inputs: Inputs, site: int, month: int, use_kw: np.ndarray) -> float:
    """The month's peak with this use, or the level that is free. A band adds nothing to a mean import."""
    highest_kw = inputs.peak[site, month]
    for slot in range(use_kw.shape[1]):
        if is_charged(inputs, site, slot, month):
            highest_kw = max(highest_kw, use_kw[IMPORT, slot] + use_kw[REGULATION, slot])
    return highest_kw


@inline
def _battery_cost(inputs: Inputs, row: int, own: int, scratch: Scratch) -> float:
    """Also takes its power off the site's flow in `scratch.use_kw`, and adds its bands there."""
    battery, mixed, slots = inputs.batteries[row], scratch.blend, len(scratch.stages)
    flow_kw, regulation_kw, reserve_kw = scratch.use_kw[IMPORT], scratch.use_kw[REGULATION], scratch.use_kw[RESERVE]
    energy = mixed.energy[own]
    cost = -battery.terminal_value * (energy[slots] - energy[0])
    for slot in range(slots):
        power_kw = power_for(battery, energy[slot + 1] - energy[slot])
        # A mix of charging and discharging loses less than they did, so it may have less room upward.
        up_kw = max(battery.max_discharge_kw - power_kw, 0.0)
        two_way_kw = mixed.regulation_kw[own, slot] = min(mixed.regulation_kw[own, slot], up_kw)
        one_way_kw = mixed.reserve_kw[own, slot] = min(mixed.reserve_kw[own, slot], up_kw - two_way_kw)
        flow_kw[slot] -= power_kw
        regulation_kw[slot] += two_way_kw
        reserve_kw[slot] += one_way_kw
        cost += TIE * abs(power_kw)
        for segment in range(inputs.aging_from_kw.shape[1]):
            cost += inputs.aging_surcharge[row, segment] * max(abs(power_kw) - inputs.aging_from_kw[row, segment], 0.0)
        cost += inputs.regulation_wear[row, slot] * two_way_kw + battery.reserve_wear * one_way_kw
        cost -= battery.trades_energy * inputs.energy_price[slot] * power_kw
        if len(inputs.moving_price):
            cost += inputs.moving_price[row, int(power_kw < 0), slot] * abs(power_kw)
    if battery.holding_price > 0 or len(inputs.kept):
        for edge in range(slots + 1):
            cost += holding_cost(inputs, row, edge, energy[edge])
    return cost


@inline
def _meter_cost(inputs: Inputs, site: int, count: int, scratch: Scratch) -> float:
    """Follows `_battery_cost`, and turns `scratch.use_kw` into what the site uses of the fleet's quantities."""
    use_kw, cut_kw, tariff = scratch.use_kw, scratch.blend.curtailed_kw[0], inputs.tariff[site]
    cost = 0.0
    for slot in range(len(scratch.stages)):
        import_limit_kw, export_limit_kw = inputs.import_limit_kw[site, slot], inputs.export_limit_kw[site, slot]
        net_kw, flow_kw = inputs.net_kw[site, slot], use_kw[IMPORT, slot]
        power_kw, idle_kw = net_kw - flow_kw, resting_kw(inputs, site, slot)
        commanded_kw = min(max(cut_kw[slot], 0.0), inputs.curtailable_kw[site, slot])
        grid_kw = max(flow_kw + commanded_kw, -held_export_kw(inputs, site, slot))
        room_kw = export_limit_kw + grid_kw
        if len(inputs.homes):
            room_kw = min(room_kw, inputs.homes[site, MOST_OUT, slot] - power_kw)
        _narrow_bands(slot, count, room_kw, scratch)

        down_kw, up_kw = use_kw[REGULATION, slot], use_kw[REGULATION, slot] + use_kw[RESERVE, slot]
        import_kw, export_kw = grid_kw + down_kw, up_kw - grid_kw
        cost += bill(inputs.import_price[tariff, slot], inputs.export_price[tariff, slot], grid_kw)
        cost += LIMIT_PENALTY * max(max(import_kw - import_limit_kw, export_kw - export_limit_kw) - SLACK_KW, 0.0)
        beyond_kw = max(import_kw - max(import_limit_kw, idle_kw), export_kw - max(export_limit_kw, -idle_kw))
        beyond_kw = max(beyond_kw, power_kw - max(net_kw + export_limit_kw, 0.0))
        if len(inputs.homes):
            beyond_kw = max(beyond_kw, beyond_envelope_kw(inputs, site, slot, power_kw, down_kw, grid_kw))
        if beyond_kw > 10 * SLACK_KW:
            cost += _INFEASIBLE
        if len(inputs.tiers):
            cost += tier_cost(inputs, site, slot, grid_kw)
        if len(inputs.usage):
            cost += inputs.usage[site, 0, slot] * max(power_kw - inputs.usage[site, 1, slot], 0.0)
        use_kw[SOLD, slot] = inputs.batteries[inputs.first_battery[site]].trades_energy * power_kw
        use_kw[IMPORT, slot], use_kw[EXPORT, slot] = import_kw, export_kw
        use_kw[REGULATION, slot], use_kw[RESERVE, slot] = -down_kw, -use_kw[RESERVE, slot]
    for month in range(1, inputs.peak.shape[1] if inputs.peak[site, 0] > 0 else 0):
        cost += inputs.peak[site, 0] * (peak_kw(inputs, site, month, use_kw) - inputs.peak[site, month])
    return cost


@inline
def _narrow_bands(slot: int, count: int, room_kw: float, scratch: Scratch) -> None:
    """Scales a site's bands down to the room that they have upward."""
    held_kw = scratch.use_kw[REGULATION, slot] + scratch.use_kw[RESERVE, slot]
    if held_kw > 0 and held_kw - room_kw > SLACK_KW:
        kept = max(room_kw / held_kw, 0.0)
        scratch.use_kw[REGULATION, slot] *= kept
        scratch.use_kw[RESERVE, slot] *= kept
        for own in range(count):
            scratch.blend.regulation_kw[own, slot] *= kept
            scratch.blend.reserve_kw[own, slot] *= kept


@inline
def _mix(old: np.ndarray, new: np.ndarray, step: float, out: np.ndarray) -> None:
    for index in range(len(out)):
        out[index] = old[index] + step * (new[index] - old[index])
