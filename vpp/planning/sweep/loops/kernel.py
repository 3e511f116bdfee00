"""One battery against prices: a dynamic program over its stored energy.

The cost to go is kept on evenly spaced knots and interpolated between them.
"""

from typing import NamedTuple

import numpy as np

from vpp.planning.sweep.loops.arrays import KNOTS, LIMIT_PENALTY, UNLIMITED, Inputs, Scratch
from vpp.planning.sweep.loops.compiled import inline, inner, least
from vpp.planning.sweep.loops.homes import fullest
from vpp.planning.sweep.loops.moves import Grid, list_moves, padded, price_moves
from vpp.planning.sweep.loops.stage import (
    F32,
    Cell,
    Record,
    Stage,
    best_bands,
    cell_of,
    clip,
    energy_change,
    f32,
    power_for,
    stage_of,
)

_ZERO, _ONE = f32(0), f32(1)
_ON_A_KNOT = f32(1e-4)  # of the spacing
_SLIVER = 1e-5


class _Footing(NamedTuple):
    """Where one slot's knots lie."""

    offset: F32  # from the next slot's, in knots
    per_spacing: F32
    under: F32  # the energy from the floor to the lowest knot
    over: F32  # and from there to the ceiling, or to the taper
    out_step: F32  # the AC energy that a knot's spacing gives
    in_step: F32  # and that it takes


@inner
def respond(inputs: Inputs, row: int, own: int, width: float, scratch: Scratch) -> None:
    """Replace battery `own` of `scratch.response` with its best schedule for `scratch.stages`."""
    _place_knots(inputs, row, own, width, scratch)
    _look_back(inputs, row, own, scratch)
    _roll_forward(inputs, row, own, f32(LIMIT_PENALTY * scratch.spacing[own] * (width < 1)), scratch)


@inline
def _place_knots(inputs: Inputs, row: int, own: int, width: float, scratch: Scratch) -> None:
    """They cover as much of the window as the horizon can reach, or a finer corridor round the present schedule."""
    battery, slots = inputs.batteries[row], len(scratch.stages)
    start = clip(inputs.resting_energy[row, 0], battery.floor, battery.ceiling)
    out_kw = in_kw = 0.0
    for slot in range(slots):
        out_kw, in_kw = out_kw + scratch.stages[slot].highest_kw, in_kw - scratch.stages[slot].lowest_kw
    lowest = max(battery.floor, start - out_kw * battery.per_discharge_efficiency - slots * battery.running_loss)
    highest = min(battery.ceiling, start + in_kw * battery.charge_efficiency)
    covered = width * (highest - lowest)
    scratch.spacing[own] = max(covered, 1e-6) / (KNOTS - 1)
    middle = KNOTS // 2 * scratch.spacing[own]
    for edge in range(slots + 1):
        scratch.bottom[own, edge] = clip(scratch.response.energy[own, edge] - middle, lowest, highest - covered)


@inline
def value_at(value: np.ndarray, place: F32) -> tuple[F32, F32]:
    """The cost to go at a place counted in knots, and its slope. Beyond the knots it goes on straight."""
    knot = np.int32(clip(place, _ZERO, f32(KNOTS - 2)))
    return _between(value, knot, place - f32(knot)), value[np.uintp(knot + 1)] - value[np.uintp(knot)]


@inline
def _between(value: np.ndarray, knot: int | np.int32, share: F32) -> F32:
    """An unsigned index spares numba's test for a negative one."""
    return (_ONE - share) * value[np.uintp(knot)] + share * value[np.uintp(knot + 1)]


@inner
def _look_back(inputs: Inputs, row: int, own: int, scratch: Scratch) -> None:
    battery, moves, slots = inputs.batteries[row], scratch.moves[0], len(scratch.stages)
    cell, from_kw, surcharge = cell_of(battery), inputs.aging_from_kw[row], inputs.aging_surcharge[row]
    bottom, spacing = scratch.bottom[own], scratch.spacing[own]
    per_spacing = f32(1 / spacing)
    out_step, in_step = f32(spacing) * cell.discharge_efficiency, f32(spacing) * cell.per_charge_efficiency
    for knot in range(KNOTS):
        moves.best[knot] = -battery.terminal_value * spacing * knot
    _close_edge(inputs, row, own, slots, scratch)
    tapers = battery.untapered < battery.ceiling

    for slot in range(slots - 1, 0, -1):
        limits, stage = scratch.stages[slot], stage_of(scratch.stages[slot])
        under, over = f32(bottom[slot] - battery.floor), f32(battery.untapered - bottom[slot])
        offset = f32(bottom[slot] - bottom[slot + 1]) * per_spacing
        for knot in range(KNOTS):
            moves.best[knot] = UNLIMITED
        if tapers:
            _charge_at_taper(inputs, row, own, slot, offset, scratch)
        range_kw = limits.lowest_kw, limits.highest_kw
        count = list_moves(limits, cell, from_kw, range_kw, Grid(offset, f32(spacing), True), moves)
        price_moves(limits, cell, from_kw, surcharge, count, moves)
        footing = _Footing(offset, per_spacing, under, over, out_step, in_step)
        for move in range(count):
            change = moves.change[move]
            tapered = tapers & (change > moves.reach[KNOTS - 1])
            if tapered:
                for knot in range(KNOTS):
                    moves.earlier_best[knot] = moves.best[knot]
            # In a loop over the two ways, the compiler would prepare the bands even for a move that holds none.
            _try_from_every_knot(stage, cell, footing, (0, move), moves)
            if moves.grid_kw[0, move] != moves.grid_kw[1, move]:
                _try_from_every_knot(stage, cell, footing, (1, move), moves)
            if tapered:
                for knot in range(KNOTS):
                    moves.best[knot] = moves.earlier_best[knot] if change > moves.reach[knot] else moves.best[knot]
        _close_edge(inputs, row, own, slot, scratch)


@inline
def _try_from_every_knot(stage: Stage, cell: Cell, footing: _Footing, which: tuple[int, int], moves: Record) -> None:
    """Lowers `moves.best` wherever this way to curtail and this move cost less."""
    way, move = np.uintp(which[0]), np.uintp(which[1])
    change, cost = moves.change[move], moves.cost[way, move]
    up_kw, two_way_kw = moves.up_kw[way, move], moves.two_way_kw[way, move]
    landing = clip(f32(KNOTS) + footing.offset + change * footing.per_spacing, _ZERO, f32(2 * KNOTS))  # of the lowest
    first = np.int32(landing + _ON_A_KNOT)
    share = landing - f32(first) if landing - f32(first) > _ON_A_KNOT else _ZERO
    if up_kw > _ZERO and stage.most_regulation_kw + stage.most_reserve_kw > _ZERO:
        deliverable = (footing.under + min(change, _ZERO)) * cell.discharge_efficiency
        absorbable = (footing.over - max(change, _ZERO)) * cell.per_charge_efficiency
        for knot in range(KNOTS):
            place = f32(np.int32(knot))
            backing = deliverable + place * footing.out_step, absorbable - place * footing.in_step
            earned = best_bands(stage, cell, up_kw, two_way_kw, backing[0], backing[1])[0]
            moves.best[knot] = least(moves.best[knot], cost - earned + _between(moves.ahead, first + knot, share))
    else:
        for knot in range(KNOTS):
            moves.best[knot] = least(moves.best[knot], cost + _between(moves.ahead, first + knot, share))


@inner
def _charge_at_taper(inputs: Inputs, row: int, own: int, slot: int, offset: F32, scratch: Scratch) -> None:
    """Notes in `moves.reach` how much each knot can gain, and starts `moves.best` with the move that gains that."""
    battery, moves, limits = inputs.batteries[row], scratch.moves[0], scratch.stages[slot]
    cell, stage, bottom, spacing = cell_of(battery), stage_of(limits), scratch.bottom[own, slot], scratch.spacing[own]
    for knot in range(KNOTS):
        energy = bottom + knot * spacing
        reach = f32(max(min(fullest(inputs, row, energy), battery.ceiling) - energy, 0.0))
        moves.reach[knot] = reach + _ON_A_KNOT * f32(spacing)
        moves.power_kw[knot] = max(power_for(cell, reach), limits.lowest_kw)
    price_moves(limits, cell, inputs.aging_from_kw[row], inputs.aging_surcharge[row], KNOTS, moves)
    for knot in range(KNOTS):
        change, energy = moves.change[knot], bottom + knot * spacing
        deliverable = f32(energy - battery.floor + min(change, _ZERO)) * cell.discharge_efficiency
        earned = best_bands(stage, cell, moves.up_kw[0, knot], _ZERO, deliverable, _ZERO)[0]
        landing = f32(knot) + offset + change / f32(spacing)
        if -_ON_A_KNOT <= landing <= f32(KNOTS - 1) + _ON_A_KNOT:
            moves.best[knot] = moves.cost[0, knot] - earned + value_at(scratch.value[own, slot + 1], landing)[0]


@inline
def _close_edge(inputs: Inputs, row: int, own: int, edge: int, scratch: Scratch) -> None:
    """Add what holding the energy at this edge costs or earns to `moves.best`, and keep that as the cost to go."""
    battery, moves, value = inputs.batteries[row], scratch.moves[0], scratch.value[own]
    if battery.holding_price > 0 or len(inputs.kept):
        for knot in range(KNOTS):
            moves.best[knot] += holding_cost(inputs, row, edge, scratch.bottom[own, edge] + knot * scratch.spacing[own])
    level = moves.best[KNOTS // 2]  # only differences matter, and small ones keep float32 exact
    for knot in range(KNOTS):
        moves.ahead[KNOTS + knot] = value[edge, knot] = moves.best[knot] - level


@inline
def holding_cost(inputs: Inputs, row: int, edge: int, energy: float) -> float:
    """The payment for availability, of which the horizon's two ends have half a slot each, less the rewards."""
    battery = inputs.batteries[row]
    spare = energy - battery.floor
    cost = battery.holding_price * spare * (1.0 if 0 < edge < inputs.net_kw.shape[1] else 0.5)
    for reward in range(len(inputs.kept)):
        cost -= inputs.kept[reward, 0, row, edge] * min(spare, inputs.kept[reward, 1, row, edge])
    return cost


@inline
def _ends_kw(battery: Record, most_fall: float, most_rise: float) -> tuple[float, float]:
    """The highest and the lowest power that stay in the window. Under a running loss, a sliver of room is none."""
    if battery.running_loss > 0:
        most_fall = 0.0 if -_SLIVER < most_fall < battery.running_loss + _SLIVER else most_fall
        most_rise = 0.0 if -battery.running_loss - _SLIVER < most_rise < _SLIVER else most_rise
    return power_for(battery, -most_fall), power_for(battery, most_rise)


@inline
def _cheapest_move(value: np.ndarray, start: tuple[F32, F32], strayed: F32, count: int, moves: Record) -> int:
    """`start` is the battery's place on the knots of `value`, and the knots that a unit of energy moves it."""
    for move in range(padded(count)):
        landing = start[0] + moves.change[move] * start[1]
        # A corridor says nothing of what lies beyond it; the window's own edges are kept by the range of moves.
        beyond = max(max(-landing, landing - f32(KNOTS - 1)), _ZERO)
        moves.least_cost[move] = min(moves.cost[0, move], moves.cost[1, move]) + strayed * beyond
        moves.knot[move] = knot = np.int32(clip(landing, _ZERO, f32(KNOTS - 2)))
        moves.share[move] = landing - f32(knot)
    lowest, chosen = f32(1e30), 0
    for move in range(count):
        cost = moves.least_cost[move] + _between(value, moves.knot[move], moves.share[move])
        lowest, chosen = min(cost, lowest), move if cost < lowest else chosen
    return chosen


@inner
def _roll_forward(inputs: Inputs, row: int, own: int, strayed: F32, scratch: Scratch) -> None:
    battery, moves, response = inputs.batteries[row], scratch.moves[0], scratch.response
    cell, from_kw, surcharge = cell_of(battery), inputs.aging_from_kw[row], inputs.aging_surcharge[row]
    energy, spacing, per_spacing = inputs.resting_energy[row, 0], scratch.spacing[own], f32(1 / scratch.spacing[own])
    for slot in range(len(scratch.stages)):
        limits, stage, value = scratch.stages[slot], stage_of(scratch.stages[slot]), scratch.value[own, slot + 1]
        resting = inputs.resting_energy[row, slot + 1]
        most_fall, most_rise = energy - min(battery.floor, resting), max(battery.ceiling, resting) - energy
        if battery.untapered < battery.ceiling:
            most_rise = min(most_rise, fullest(inputs, row, energy) - energy)
        emptiest_kw, fullest_kw = _ends_kw(battery, most_fall, most_rise)
        low_kw = clip(limits.lowest_kw, fullest_kw, emptiest_kw)
        high_kw = clip(limits.highest_kw, fullest_kw, emptiest_kw)
        place = f32(energy - scratch.bottom[own, slot + 1]) * per_spacing
        held, room = f32(energy - battery.floor), f32(battery.untapered - energy)
        count = list_moves(limits, cell, from_kw, (f32(low_kw), f32(high_kw)), Grid(place, f32(spacing), False), moves)
        price_moves(limits, cell, from_kw, surcharge, count, moves)
        for move in range(count if battery.running_loss > 0 else 0):  # a trickle could drain it below its floor
            if moves.power_kw[move] < _ZERO and -moves.change[move] > max(most_fall, 0.0):
                moves.cost[0, move] = moves.cost[1, move] = UNLIMITED
        for move in range(padded(count)):
            deliverable = (held + min(moves.change[move], _ZERO)) * cell.discharge_efficiency
            absorbable = (room - max(moves.change[move], _ZERO)) * cell.per_charge_efficiency
            for way in range(2):
                up_kw, two_way_kw = moves.up_kw[way, move], moves.two_way_kw[way, move]
                moves.cost[way, move] -= best_bands(stage, cell, up_kw, two_way_kw, deliverable, absorbable)[0]
        chosen = _cheapest_move(value, (place, per_spacing), strayed, count, moves)

        way, change = int(moves.cost[1, chosen] < moves.cost[0, chosen]), moves.change[chosen]
        up_kw, deliverable = moves.up_kw[way, chosen], (held + min(change, _ZERO)) * cell.discharge_efficiency
        absorbable = (room - max(change, _ZERO)) * cell.per_charge_efficiency
        _, regulation_kw, reserve_kw = best_bands(
            stage, cell, up_kw, moves.two_way_kw[way, chosen], deliverable, absorbable
        )
        energy += energy_change(battery, clip(float(moves.power_kw[chosen]), low_kw, high_kw))
        response.energy[own, slot + 1] = energy
        response.regulation_kw[own, slot] = regulation_kw
        response.reserve_kw[own, slot] = max(reserve_kw, _ZERO)
        response.curtailed_kw[0, slot] = moves.grid_kw[way, chosen] - (stage.net_kw - moves.power_kw[chosen])
