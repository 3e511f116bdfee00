"""Lists and prices the moves that are worth trying in a slot.

They are the moves to each knot in reach, and the kinks of the slot's cost, which keep self-consumption exact on a
coarse grid.
"""

from typing import NamedTuple

import numpy as np

from vpp.planning.sweep.loops.arrays import KNOTS, LANES, TIER_SIGNS, UNLIMITED
from vpp.planning.sweep.loops.compiled import inline
from vpp.planning.sweep.loops.stage import (
    F32,
    TIE,
    Cell,
    Record,
    clip,
    energy_change,
    f32,
    headroom,
    meter_choices,
    meter_cost,
    power_cost,
    power_for,
    stage_of,
)

_ZERO, _SLIVER, _NOWHERE = f32(0), f32(1e-5), f32(UNLIMITED)
_SPARSE_KNOTS = np.array([knot for knot in range(-KNOTS, KNOTS) if abs(knot) < 3 or knot % 2 == 0], dtype=f32)
_SPARSE_BEFORE = np.searchsorted(_SPARSE_KNOTS, np.arange(-KNOTS, KNOTS + 1))  # how many lie below each knot


class Grid(NamedTuple):
    """Where a battery stands on the knots of the next edge."""

    place: F32  # in knots
    spacing: F32
    sparse: bool  # every other one of the longer moves to a knot is left out


@inline
def list_moves(
    row: Record, cell: Cell, knees_kw: np.ndarray, range_kw: tuple[F32, F32], grid: Grid, moves: Record
) -> int:
    """Fill `moves.power_kw` with the moves in this range, and return how many there are."""
    stage, (low_kw, high_kw), (place, spacing, sparse) = stage_of(row), range_kw, grid
    up_kw = min(stage.most_out_kw, stage.net_kw + stage.export_limit_kw)
    down_kw = min(stage.most_in_kw, stage.charging_limit_kw - stage.net_kw)
    curtails = stage.curtailable_kw > _ZERO and min(stage.import_price, stage.export_price) < _ZERO
    darkened_kw = stage.net_kw + stage.curtailable_kw if curtails else _NOWHERE
    balanced_kw = f32(0.5) * (up_kw - down_kw) if stage.most_regulation_kw > _ZERO and up_kw != down_kw else _NOWHERE

    out, count = moves.power_kw, 2
    out[0], out[1] = low_kw, high_kw
    low_kw, high_kw = low_kw + _SLIVER, high_kw - _SLIVER
    count = _keep(out, count, _ZERO, low_kw, high_kw)
    count = _keep(out, count, stage.net_kw, low_kw, high_kw)
    count = _keep(out, count, stage.net_kw - stage.import_limit_kw, low_kw, high_kw)
    count = _keep(out, count, stage.net_kw + stage.export_limit_kw, low_kw, high_kw)
    count = _keep(out, count, stage.net_kw - stage.cap_kw, low_kw, high_kw)
    count = _keep(out, count, darkened_kw, low_kw, high_kw)
    count = _keep(out, count, darkened_kw - stage.import_limit_kw if curtails else _NOWHERE, low_kw, high_kw)
    count = _keep(out, count, balanced_kw, low_kw, high_kw)
    count = _keep(out, count, up_kw - stage.most_regulation_kw - stage.most_reserve_kw, low_kw, high_kw)
    count = _keep(out, count, stage.most_regulation_kw - down_kw, low_kw, high_kw)
    count = _keep(out, count, stage.free_kw if stage.usage_price > _ZERO else _NOWHERE, low_kw, high_kw)
    count = _keep(out, count, stage.due_kw if stage.missing_price > _ZERO else _NOWHERE, low_kw, high_kw)
    count = _keep(out, count, stage.net_kw + stage.held_export_kw, low_kw, high_kw)
    for tier in range(len(TIER_SIGNS) if _is_tiered(row) else 0):
        count = _keep(out, count, stage.net_kw - f32(TIER_SIGNS[tier]) * row.tier_kw[tier], low_kw, high_kw)
    for segment in range(1, min(len(knees_kw), KNOTS // 4)):
        count = _keep(out, count, f32(knees_kw[segment]), low_kw, high_kw)
        count = _keep(out, count, f32(-knees_kw[segment]), low_kw, high_kw)

    per_spacing = f32(1) / spacing
    reach = f32(KNOTS - 1)
    # The knots strictly inside the range. Truncating a positive number rounds it down without a call.
    first = int(clip(place + energy_change(cell, high_kw) * per_spacing, f32(-KNOTS), reach) + f32(KNOTS)) - KNOTS + 1
    last = int(clip(place + energy_change(cell, low_kw) * per_spacing, f32(-KNOTS), reach) + f32(KNOTS)) - KNOTS
    if sparse:
        for index in range(_SPARSE_BEFORE[np.uintp(first + KNOTS)], _SPARSE_BEFORE[np.uintp(last + KNOTS + 1)]):
            knot = _SPARSE_KNOTS[np.uintp(index)]
            out[np.uintp(count)] = power_kw = power_for(cell, (knot - place) * spacing)
            count += (knot != place) & (power_kw >= range_kw[0])
        return count
    for index in range(padded(last + 1 - first)):
        knot = f32(np.int32(first) + np.int32(index))
        out[np.uintp(count + index)] = max(power_for(cell, (knot - place) * spacing), range_kw[0])
    return count + max(last + 1 - first, 0)


@inline
def price_moves(row: Record, cell: Cell, from_kw: np.ndarray, surcharge: np.ndarray, count: int, moves: Record) -> None:
    """Give each move its change of energy, and two ways to curtail with the cost and the headroom of each."""
    stage = stage_of(row)
    for move in range(padded(count)):
        power_kw = moves.power_kw[move]
        moves.aging[move] = f32(TIE + surcharge[0]) * abs(power_kw) + power_cost(stage, power_kw)
    for segment in range(1, len(from_kw)):
        start_kw, extra = f32(from_kw[segment]), f32(surcharge[segment])
        for move in range(padded(count)):
            moves.aging[move] += extra * max(abs(moves.power_kw[move]) - start_kw, _ZERO)
    for move in range(padded(count)):
        power_kw = moves.power_kw[move]
        moves.change[move] = energy_change(cell, power_kw)
        cheapest_kw, roomy_kw = meter_choices(stage, power_kw)
        moves.grid_kw[0, move], moves.grid_kw[1, move] = cheapest_kw, roomy_kw
        moves.cost[0, move] = moves.aging[move] + meter_cost(stage, power_kw, cheapest_kw)
        moves.cost[1, move] = moves.aging[move] + meter_cost(stage, power_kw, roomy_kw)
        moves.up_kw[0, move], moves.two_way_kw[0, move] = headroom(stage, power_kw, cheapest_kw)
        moves.up_kw[1, move], moves.two_way_kw[1, move] = headroom(stage, power_kw, roomy_kw)
    for tier in range(len(TIER_SIGNS) if _is_tiered(row) else 0):
        sign, free_kw, extra = f32(TIER_SIGNS[tier]), row.tier_kw[tier], row.tier_price[tier]
        for way in range(2):
            for move in range(padded(count)):
                moves.cost[way, move] += extra * max(sign * moves.grid_kw[way, move] - free_kw, _ZERO)


@inline
def _is_tiered(row: Record) -> bool:
    return (row.tier_price[0] != _ZERO) | (row.tier_price[1] != _ZERO) | (row.tier_price[2] != _ZERO)


@inline
def padded(count: int) -> int:
    """Whole vectors are quicker than a scalar tail. The moves beyond `count` are stale, and never read."""
    return (count + LANES - 1) & -LANES


@inline
def _keep(out: np.ndarray, count: int, power_kw: F32, low_kw: F32, high_kw: F32) -> int:
    out[np.uintp(count)] = power_kw
    return count + ((low_kw < power_kw) & (power_kw < high_kw))
