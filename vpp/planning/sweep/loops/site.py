"""Improves one site's schedule: it finds the best response to the fleet's terms, and moves as far toward it as pays."""

import numpy as np

from vpp.planning.sweep.loops.arrays import (
    EXPORT,
    IMPORT,
    LIMIT_PENALTY,
    NOMINATION_PENALTY,
    REGULATION,
    RESERVE,
    SOLD,
    UNLIMITED,
    Inputs,
    Mode,
    Paths,
    Scratch,
)
from vpp.planning.sweep.loops.blending import SLACK_KW, blend, is_charged, peak_kw
from vpp.planning.sweep.loops.compiled import inline, inner
from vpp.planning.sweep.loops.homes import add_tiers, narrow_stage, resting_kw
from vpp.planning.sweep.loops.kernel import respond, value_at
from vpp.planning.sweep.loops.stage import clip, f32, power_for

_SHORTEST_STEP = 1e-3
_STEPS_OF_TWO = np.array([[0, -1], [-1, 0], [1, -1], [-1, 1], [0, 1], [1, 0]])  # [turn, month], for their caps


@inner
def measure(inputs: Inputs, site: int, paths: Paths, scratch: Scratch) -> float:
    """Put what the site's schedule uses into `scratch.held_kw`, and return its own cost."""
    cost = blend(inputs, site, paths, 0.0, scratch)
    _copy(scratch.use_kw, 0, scratch.held_kw, 0, _quantities(inputs))
    return cost


@inner
def improve(inputs: Inputs, site: int, paths: Paths, own_cost: float, mode: Mode, scratch: Scratch) -> float:
    """Follows `measure`. It updates the schedule and `scratch.held_kw`, and returns the site's new own cost."""
    first, count = inputs.first_battery[site], inputs.first_battery[site + 1] - inputs.first_battery[site]
    response, repairing = scratch.response, mode.repairing
    # Batteries that answer in turn can block each other at the meter, so every other time they start from rest.
    from_rest = count > 1 and mode.turn % 2 == 1 and mode.width == 1 and not repairing
    _copy(inputs.resting_energy if from_rest else paths.energy, first, response.energy, 0, count)
    for own in range(count):
        for slot in range(len(scratch.stages)):
            response.regulation_kw[own, slot] = 0.0 if from_rest else paths.regulation_kw[first + own, slot]
            response.reserve_kw[own, slot] = 0.0 if from_rest else paths.reserve_kw[first + own, slot]
    _set_trial_caps(inputs, site, mode, scratch)
    for place in range(count):
        own = (place + mode.turn // 2) % count
        _set_stages(inputs, site, own, repairing, scratch)
        respond(inputs, first + own, own, mode.width, scratch)

    least = own_cost + charge(inputs, scratch.held_kw, repairing, scratch)
    best_step, step, blended = 0.0, 1.0, 0.0
    while step > _SHORTEST_STEP:
        blend_cost, blended = blend(inputs, site, paths, step, scratch), step
        cost = blend_cost + charge(inputs, scratch.use_kw, repairing, scratch)
        if cost < least:
            least, own_cost, best_step = cost, blend_cost, step
        elif best_step > 0:
            break
        step /= 2
    if best_step > 0:
        if blended != best_step:
            blend(inputs, site, paths, best_step, scratch)
        _copy(scratch.blend.energy, 0, paths.energy, first, count)
        _copy(scratch.blend.regulation_kw, 0, paths.regulation_kw, first, count)
        _copy(scratch.blend.reserve_kw, 0, paths.reserve_kw, first, count)
        _copy(scratch.blend.curtailed_kw, 0, paths.curtailed_kw, site, 1)
        _copy(scratch.use_kw, 0, scratch.held_kw, 0, _quantities(inputs))
    return own_cost


@inner
def note_worth(inputs: Inputs, site: int, paths: Paths, worth: np.ndarray, scratch: Scratch) -> None:
    """Follows `improve`. The worth of a stored kWh is the slope of the cost to go.

    A plan often ends a slot on a kink. Either side's slope would be a tie that lets its band spend what the plan keeps,
    so this takes the mean of both. A corridor can flatten the lower side, so it is never less than the slope itself.
    """
    first = inputs.first_battery[site]
    for row in range(first, inputs.first_battery[site + 1]):
        bottom, spacing = scratch.bottom[row - first], scratch.spacing[row - first]
        for slot in range(worth.shape[1]):
            place = f32((paths.energy[row, slot + 1] - bottom[slot + 1]) / spacing)
            value, half = scratch.value[row - first, slot + 1], f32(0.5)
            across = value_at(value, place - half)[0] - value_at(value, place + half)[0]
            worth[row, slot] = max(across, -value_at(value, place)[1]) / spacing


@inline
def _quantities(inputs: Inputs) -> int:
    return SOLD + 1 if len(inputs.nominated) else SOLD


@inline
def _copy(source: np.ndarray, source_row: int, target: np.ndarray, target_row: int, rows: int) -> None:
    for row in range(rows):
        values, places = source[source_row + row], target[target_row + row]
        for column in range(len(values)):
            places[column] = values[column]


@inner
def _set_trial_caps(inputs: Inputs, site: int, mode: Mode, scratch: Scratch) -> None:
    """Under a peak charge, the turns try caps below, at and above each month's present peak, by ever smaller steps."""
    for slot in range(len(scratch.stages)):
        scratch.stages[slot].cap_kw = UNLIMITED
    months = inputs.peak.shape[1] - 1
    rated_kw = 0.0 if mode.repairing else inputs.batteries[inputs.first_battery[site]].max_discharge_kw
    reach_kw = rated_kw / 2.0 ** (mode.turn // (3 * months) % 8)
    for month in range(1, months + 1 if inputs.peak[site, 0] > 0 else 0):
        step_kw = reach_kw * (mode.turn % 3 - 1 if months == 1 else _STEPS_OF_TWO[mode.turn % 6, month - 1])
        if month > 1:  # one month's peak may be traded for the other's at any rate
            step_kw *= 2.0 ** (mode.turn * 3 % 5 - 2)
        cap_kw = max(peak_kw(inputs, site, month, scratch.held_kw) + step_kw, inputs.peak[site, month])
        for slot in range(len(scratch.stages)):
            if is_charged(inputs, site, slot, month):
                scratch.stages[slot].cap_kw = cap_kw


@inner
def _set_stages(inputs: Inputs, site: int, own: int, repairing: bool, scratch: Scratch) -> None:
    """Describe each slot to one battery. In the repair the fleet's terms are limits; before it they are prices."""
    first, terms, response = inputs.first_battery[site], scratch.terms, scratch.response
    battery, resting = inputs.batteries[first + own], inputs.resting_energy[first + own]
    for slot in range(len(scratch.stages)):
        stage = scratch.stages[slot]
        power_kw = regulation_kw = reserve_kw = 0.0
        for other in range(inputs.first_battery[site + 1] - first):
            if other != own:
                change = response.energy[other, slot + 1] - response.energy[other, slot]
                power_kw += power_for(inputs.batteries[first + other], change)
                regulation_kw += response.regulation_kw[other, slot]
                reserve_kw += response.reserve_kw[other, slot]

        import_limit_kw, export_limit_kw = inputs.import_limit_kw[site, slot], inputs.export_limit_kw[site, slot]
        if repairing:
            import_limit_kw, export_limit_kw = _left_by_others_kw(inputs, site, slot, scratch)
            importing = exporting = 0.0
            regulating, reserving = terms.price[REGULATION, slot], terms.price[RESERVE, slot]
            wanted_kw = terms.others_kw[REGULATION, slot] - regulation_kw, terms.others_kw[RESERVE, slot] - reserve_kw
        else:
            importing, exporting = _price(IMPORT, slot, scratch), _price(EXPORT, slot, scratch)
            regulating, reserving = _price(REGULATION, slot, scratch), _price(RESERVE, slot, scratch)
            wanted_kw = UNLIMITED, UNLIMITED
            if terms.stride_kw[0] < UNLIMITED:
                import_limit_kw = min(import_limit_kw, max(_within_stride_kw(IMPORT, slot, scratch), -export_limit_kw))
                export_limit_kw = min(export_limit_kw, max(_within_stride_kw(EXPORT, slot, scratch), -import_limit_kw))

        stage.net_kw = inputs.net_kw[site, slot] - power_kw
        stage.power_price = battery.trades_energy * inputs.energy_price[slot]
        stage.cap_price = min(inputs.peak[site, 0], LIMIT_PENALTY)
        stage.curtailable_kw = inputs.curtailable_kw[site, slot]
        stage.import_price = inputs.import_price[inputs.tariff[site], slot] + importing - exporting
        stage.export_price = inputs.export_price[inputs.tariff[site], slot] + importing - exporting
        stage.import_limit_kw = stage.charging_limit_kw = import_limit_kw - regulation_kw
        stage.export_limit_kw = export_limit_kw - regulation_kw - reserve_kw
        stage.regulation_price = regulating - importing - exporting - inputs.regulation_wear[first + own, slot]
        stage.reserve_price = reserving - exporting - battery.reserve_wear
        if len(inputs.usage):
            stage.usage_price, stage.free_kw = inputs.usage[site, 0, slot], inputs.usage[site, 1, slot] - power_kw
        if len(inputs.moving_price):  # a price on charging is one on all power, which discharging then pays back
            stage.power_price += inputs.moving_price[first + own, 1, slot]
            stage.spending_price = inputs.moving_price[first + own, 0, slot] + inputs.moving_price[first + own, 1, slot]
        if len(inputs.nominated):
            _hold_to_nomination(inputs, site, slot, power_kw, repairing, scratch)

        # Outside its window a battery moves only toward it, and holds no band.
        below, above = resting[slot] < battery.floor - SLACK_KW, resting[slot] > battery.ceiling + SLACK_KW
        outflow_room_kw = stage.net_kw + stage.export_limit_kw
        stage.lowest_kw = clip(stage.net_kw - stage.import_limit_kw, 0.0 if above else -battery.max_charge_kw, 0.0)
        stage.highest_kw = clip(outflow_room_kw, 0.0, 0.0 if below else battery.max_discharge_kw)
        stage.most_out_kw, stage.most_in_kw = battery.max_discharge_kw, battery.max_charge_kw
        stage.held_export_kw = UNLIMITED
        if len(inputs.homes):
            narrow_stage(inputs, site, slot, (power_kw, regulation_kw, reserve_kw), stage)
        if len(inputs.tiers):
            add_tiers(inputs, site, slot, stage)
        widest_kw = 0.0 if below or above else battery.max_charge_kw + battery.max_discharge_kw
        stage.most_regulation_kw = clip(wanted_kw[0], 0.0, widest_kw if stage.regulation_price > 1e-7 else 0.0)
        stage.most_reserve_kw = clip(wanted_kw[1], 0.0, widest_kw if stage.reserve_price > 1e-7 else 0.0)


@inline
def _left_by_others_kw(inputs: Inputs, site: int, slot: int, scratch: Scratch) -> tuple[float, float]:
    """The site's limits on import and export in the repair.

    It relieves its feeder only as far as its own limit the other way allows, and its neighbours do the rest. But easing
    a limit that it cannot keep must not leave the feeder worse off than with the batteries at rest.
    """
    others_kw, allowed_kw, idle_kw = scratch.terms.others_kw, scratch.terms.allowed_kw, resting_kw(inputs, site, slot)
    least_export_kw = min(others_kw[IMPORT, slot] - allowed_kw[IMPORT, slot], -idle_kw)
    least_import_kw = min(others_kw[EXPORT, slot] - allowed_kw[EXPORT, slot], idle_kw)
    import_kw = max(inputs.import_limit_kw[site, slot], least_import_kw)
    export_kw = max(inputs.export_limit_kw[site, slot], least_export_kw)
    return (
        max(min(import_kw, max(-others_kw[IMPORT, slot], -export_kw)), least_import_kw),
        max(min(export_kw, max(-others_kw[EXPORT, slot], -import_kw)), least_export_kw),
    )


@inline
def _hold_to_nomination(
    inputs: Inputs, site: int, slot: int, beside_kw: float, repairing: bool, scratch: Scratch
) -> None:
    """`beside_kw` is the power of the site's other batteries."""
    stage, terms, battery = scratch.stages[slot], scratch.terms, inputs.batteries[inputs.first_battery[site]]
    held = inputs.nominated[slot] * battery.trades_energy
    stage.missing_price, stage.due_kw = NOMINATION_PENALTY * held * repairing, -terms.others_kw[SOLD, slot] - beside_kw
    if not repairing:
        excess_kw = terms.others_kw[SOLD, slot] + scratch.held_kw[SOLD, slot]
        price = held * clip(
            terms.price[SOLD, slot] + terms.stiffness[SOLD] * excess_kw, -NOMINATION_PENALTY, NOMINATION_PENALTY
        )
        stage.power_price -= price


@inline
def _within_stride_kw(quantity: int, slot: int, scratch: Scratch) -> float:
    """A price says nothing of a flow far beyond the feeder's limit, so a large battery is not asked about one."""
    terms = scratch.terms
    return max(-terms.others_kw[quantity, slot], scratch.held_kw[quantity, slot]) + terms.stride_kw[0]


@inline
def _price(quantity: int, slot: int, scratch: Scratch) -> float:
    terms = scratch.terms
    excess_kw = terms.others_kw[quantity, slot] + scratch.held_kw[quantity, slot]
    return max(terms.price[quantity, slot] + terms.stiffness[quantity] * excess_kw, 0.0)


@inner
def charge(inputs: Inputs, use_kw: np.ndarray, repairing: bool, scratch: Scratch) -> float:
    """What the fleet's terms charge for this use."""
    terms, total = scratch.terms, 0.0
    for quantity in range(4):
        others_kw, own_kw, price = terms.others_kw[quantity], use_kw[quantity], terms.price[quantity]
        if repairing:
            for slot in range(len(price)):
                excess_kw = others_kw[slot] + own_kw[slot]
                total += price[slot] * (
                    max(excess_kw, 0.0) + 100 * max(excess_kw - terms.allowed_kw[quantity, slot], 0.0)
                )
        else:
            stiffness = terms.stiffness[quantity]
            per_stiffness = 1 / max(stiffness, 1e-30)
            for slot in range(len(price)):
                excess_kw = max(others_kw[slot] + own_kw[slot], -price[slot] * per_stiffness)
                total += excess_kw * (price[slot] + stiffness * excess_kw / 2)
    for slot in range(len(inputs.nominated)):
        total += inputs.nominated[slot] * _missing_cost(
            terms.others_kw[SOLD, slot] + use_kw[SOLD, slot], slot, repairing, scratch
        )
    return total


@inline
def _missing_cost(excess_kw: float, slot: int, repairing: bool, scratch: Scratch) -> float:
    """Its slope is the nomination's price, which stops rising at the penalty."""
    price, stiffness = scratch.terms.price[SOLD, slot], max(scratch.terms.stiffness[SOLD], 1e-30)
    if repairing:
        return NOMINATION_PENALTY * abs(excess_kw)
    near_kw = clip(excess_kw, (-NOMINATION_PENALTY - price) / stiffness, (NOMINATION_PENALTY - price) / stiffness)
    return near_kw * (price + stiffness * near_kw / 2) + NOMINATION_PENALTY * abs(excess_kw - near_kw)
