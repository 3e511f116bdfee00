"""Passes over the sites, one at a time, that keep the fleet's totals and prices up to date.

The prices are those of an augmented Lagrangian: a multiplier, plus a stiffness times the present excess. The multiplier
drifts toward the price, so it comes to rest only where the excess is gone.
"""

from typing import NamedTuple

import numpy as np

from vpp.planning.sweep.loops.arrays import (
    LIMIT_PENALTY,
    NOMINATION_PENALTY,
    REGULATION,
    SOLD,
    UNLIMITED,
    Inputs,
    Mode,
    Paths,
    Scratch,
)
from vpp.planning.sweep.loops.compiled import entry, inner
from vpp.planning.sweep.loops.site import charge, improve, measure, note_worth
from vpp.planning.sweep.loops.stage import clip

MISSED_KW = 1e-3  # of a nomination; control takes up a smaller miss
_SETTLED_KW = 1e-5
_TURNS_OF_SEVERAL = 4  # for a site's batteries to settle among themselves
_TURNS_FOR_A_PEAK = 24  # to try every step of the cap on import for one month


class Shared(NamedTuple):
    """The fleet's shared quantities as [group, 2, slot]. A group is a feeder (import, export), or last the markets."""

    feeder: np.ndarray  # [site]
    weight: np.ndarray  # [site, 2]: its share of its feeder, and of the markets
    excess_kw: np.ndarray  # use beyond the limit, or an offer beyond its bands
    allowed_kw: np.ndarray  # the excess that there would be with no batteries
    expected_kw: np.ndarray  # the use assumed of sites that have not been planned yet
    multiplier: np.ndarray
    stiffness: np.ndarray  # [group, 2]
    drift: np.ndarray  # [group]: how often in a pass the multiplier would reach the price
    stride_kw: np.ndarray  # [site]: how far its response may go beyond what its feeder has room for
    block_end: np.ndarray  # [market, slot]: the slot after the block's last
    pay: np.ndarray  # [market, slot]
    offer_kw: np.ndarray  # [market, slot], like the next two the same through a block
    least_offer_kw: np.ndarray
    most_offer_kw: np.ndarray
    oversold_kw: np.ndarray  # [slot]: what is traded beyond the nomination. Like the rest, it is empty with none
    sold_multiplier: np.ndarray  # [slot]
    expected_sold_kw: np.ndarray  # [site, slot]: what it is assumed to give until it has been planned
    sold_stiffness: np.ndarray  # [1]


@entry
def price_pass(
    inputs: Inputs, order: np.ndarray, paths: Paths, worth: np.ndarray, shared: Shared, mode: Mode, scratch: Scratch
) -> float:
    """Returns the sites' own costs. In turn 0, each site takes the place of its share of the expected use."""
    markets, total, turn, firmness = len(shared.excess_kw) - 1, 0.0, mode.turn, mode.firmness
    for site in order:
        for side, group in enumerate((shared.feeder[site], markets)):
            if turn == 0:
                _add(shared.expected_kw[group], -shared.weight[site, side], shared.excess_kw[group])
        for slot in range(len(shared.oversold_kw) if turn == 0 else 0):
            shared.oversold_kw[slot] -= inputs.nominated[slot] * shared.expected_sold_kw[site, slot]
        _choose_offers(shared, firmness)
        cost = 0.0
        for extra in range(_turns_needed(inputs, site) if turn == 0 else 1):
            cost = _visit(
                inputs, site, paths, shared, Mode(turn + extra, mode.repairing, firmness, mode.width), scratch
            )
        total += cost
        if mode.width == 1:
            note_worth(inputs, site, paths, worth, scratch)
        for side, group in enumerate((shared.feeder[site], markets)):
            _drift(shared, group, firmness, min(shared.drift[group] * shared.weight[site, side], 0.5))
        _drift_sold(shared, firmness, min(shared.drift[markets] * shared.weight[site, 1], 0.5))
    return total


@entry
def repair_pass(
    inputs: Inputs, order: np.ndarray, paths: Paths, shared: Shared, mode: Mode, everyone: bool, scratch: Scratch
) -> None:
    """Each site takes what the others leave as its own limits: every site, or only one that faces an excess."""
    markets = len(shared.excess_kw) - 1
    for site in order:
        if everyone or _exceeded(shared, shared.feeder[site]) or _exceeded(shared, markets) or _misses(shared):
            _visit(inputs, site, paths, shared, mode, scratch)


class Trial(NamedTuple):
    """Some sites that are to answer fixed prices."""

    sites: np.ndarray
    price: np.ndarray  # [one of those sites, quantity, slot]
    costs: np.ndarray  # [one of those sites, as it is planned or at its best], which is filled in
    most_turns: int = 2 * _TURNS_FOR_A_PEAK


@entry
def priced_costs(inputs: Inputs, paths: Paths, trial: Trial, mode: Mode, scratch: Scratch) -> None:
    """Gives each site of the trial its best schedule at the trial's prices."""
    terms, costs = scratch.terms, trial.costs
    for number, site in enumerate(trial.sites):
        for quantity in range(4):
            for slot in range(trial.price.shape[2]):
                terms.price[quantity, slot] = trial.price[number, quantity, slot]
        cost = measure(inputs, site, paths, scratch)
        costs[number, 0] = cost + charge(inputs, scratch.held_kw, mode.repairing, scratch)
        for turn in range(min(2 * _turns_needed(inputs, site) - 1, trial.most_turns)):
            step = Mode(mode.turn + turn, mode.repairing, mode.firmness, mode.width)
            cost = improve(inputs, site, paths, cost, step, scratch)
        costs[number, 1] = cost + charge(inputs, scratch.held_kw, mode.repairing, scratch)


@inner
def _turns_needed(inputs: Inputs, site: int) -> int:
    if inputs.peak[site, 0] > 0:
        return _TURNS_FOR_A_PEAK * (inputs.peak.shape[1] - 1)
    return _TURNS_OF_SEVERAL if inputs.first_battery[site + 1] - inputs.first_battery[site] > 1 else 1


@inner
def _visit(inputs: Inputs, site: int, paths: Paths, shared: Shared, mode: Mode, scratch: Scratch) -> float:
    terms, held_kw, markets = scratch.terms, scratch.held_kw, len(shared.excess_kw) - 1
    own_cost = measure(inputs, site, paths, scratch)
    terms.stride_kw[0] = shared.stride_kw[site]
    for quantity in range(4):
        group, row = shared.feeder[site] if quantity < REGULATION else markets, quantity % 2
        terms.stiffness[quantity] = mode.firmness * shared.stiffness[group, row]
        for slot in range(held_kw.shape[1]):
            terms.others_kw[quantity, slot] = shared.excess_kw[group, row, slot] - held_kw[quantity, slot]
            terms.price[quantity, slot] = shared.multiplier[group, row, slot]
            terms.allowed_kw[quantity, slot] = shared.allowed_kw[group, row, slot]
    for slot in range(len(shared.oversold_kw)):
        terms.others_kw[SOLD, slot] = shared.oversold_kw[slot] - held_kw[SOLD, slot]
        terms.price[SOLD, slot] = shared.sold_multiplier[slot]
        terms.stiffness[SOLD] = mode.firmness * shared.sold_stiffness[0]
    own_cost = improve(inputs, site, paths, own_cost, mode, scratch)
    for slot in range(len(shared.oversold_kw)):
        shared.oversold_kw[slot] = inputs.nominated[slot] * (terms.others_kw[SOLD, slot] + held_kw[SOLD, slot])
    for quantity in range(4):
        excess_kw = shared.excess_kw[shared.feeder[site] if quantity < REGULATION else markets, quantity % 2]
        for slot in range(len(excess_kw)):
            excess_kw[slot] = terms.others_kw[quantity, slot] + held_kw[quantity, slot]
    return own_cost


@inner
def _choose_offers(shared: Shared, firmness: float) -> None:
    """Make each offer the size, within its bounds, at which its slots' prices sum to what its block pays."""
    markets = len(shared.excess_kw) - 1
    for market in range(2):
        excess_kw, multiplier = shared.excess_kw[markets, market], shared.multiplier[markets, market]
        stiffness, first = firmness * shared.stiffness[markets, market], 0
        while first < len(excess_kw):
            end, offer_kw = shared.block_end[market, first], shared.offer_kw[market, first]
            pay = 0.0
            for slot in range(first, end):
                pay += shared.pay[market, slot]
            # Newton's method from above, on a convex function with one kink a slot.
            change_kw, was_active = UNLIMITED, -1
            for _ in range(end - first + 1):
                total, active = 0.0, 0
                for slot in range(first, end):
                    price = multiplier[slot] + stiffness * excess_kw[slot]
                    if price + stiffness * change_kw > 0:
                        total, active = total + price, active + 1
                if active == 0 or 0 <= was_active <= active:
                    break
                change_kw, was_active = (pay - total) / (active * stiffness), active
            wanted_kw = offer_kw + change_kw if pay > 0 else 0.0
            wanted_kw = clip(wanted_kw, shared.least_offer_kw[market, first], shared.most_offer_kw[market, first])
            for slot in range(first, end):
                excess_kw[slot] += wanted_kw - offer_kw
                shared.offer_kw[market, slot] = wanted_kw
            first = end


@inner
def _drift(shared: Shared, group: int, firmness: float, rate: float) -> None:
    for row in range(2):
        multiplier, excess_kw = shared.multiplier[group, row], shared.excess_kw[group, row]
        stiffness = firmness * shared.stiffness[group, row]
        for slot in range(len(multiplier)):
            price = clip(multiplier[slot] + stiffness * excess_kw[slot], 0.0, LIMIT_PENALTY / 2)
            multiplier[slot] += rate * (price - multiplier[slot])


@inner
def _drift_sold(shared: Shared, firmness: float, rate: float) -> None:
    multiplier = shared.sold_multiplier
    for slot in range(len(multiplier)):
        price = multiplier[slot] + firmness * shared.sold_stiffness[0] * shared.oversold_kw[slot]
        multiplier[slot] += rate * (clip(price, -NOMINATION_PENALTY, NOMINATION_PENALTY) - multiplier[slot])


@inner
def _misses(shared: Shared) -> bool:
    worst_kw = 0.0
    for slot in range(len(shared.oversold_kw)):
        worst_kw = max(worst_kw, abs(shared.oversold_kw[slot]))
    return worst_kw > MISSED_KW


@inner
def _add(values: np.ndarray, factor: float, total: np.ndarray) -> None:
    for row in range(2):
        for slot in range(values.shape[1]):
            total[row, slot] += factor * values[row, slot]


@inner
def _exceeded(shared: Shared, group: int) -> bool:
    worst_kw = 0.0
    for row in range(2):
        for slot in range(shared.excess_kw.shape[2]):
            worst_kw = max(worst_kw, shared.excess_kw[group, row, slot])
    return worst_kw > _SETTLED_KW
