"""Estimates what a home gives up when a load takes its PV or its allowance, from how it would run with no such load."""

import numpy as np

from vpp.model.allowances import EXPORTED, Allowances, opens
from vpp.model.battery import drawn_kwh, round_trip_efficiency
from vpp.planning.loads.room import NEGLIGIBLE_KW
from vpp.planning.problem import Problem

_CHEAP_SHARE = 0.15  # of the slots, in which a battery can buy what it lacks; tuned on the drawn real homes


def selling_price(part: Problem) -> np.ndarray:
    """[site, slot]: what one more exported kWh earns. Under a bonus that runs out, it pushes out the last one."""
    price = part.export_price
    for each in part.allowances:
        if each.sign == EXPORTED:
            flow_kwh = part.slots.step_h * each.flow(part.net_load_kw)
            left_kwh = each.left_kwh(flow_kwh)
            pushed_out = _last_gain(each, (left_kwh > 0) & (left_kwh < flow_kwh))
            price = price + (each.gain_per_kwh - pushed_out) * (left_kwh > 0)
    return np.where(part.fleet.sites.pv_curtailable[:, None], np.maximum(price, 0), price)


def price_beyond(part: Problem, each: Allowances) -> np.ndarray:
    """[site, slot]: the price of an import for which the allowance has no room.

    An allowance covers the first kWh that come, so such an import pushes out the last that the house would have had.
    """
    flow_kwh = part.slots.step_h * each.flow(part.net_load_kw)
    pushed_out = _last_gain(each, (each.left_kwh(flow_kwh) > 0) & (flow_kwh > 0))
    return part.import_price + np.where(pushed_out > 0, pushed_out - each.gain_per_kwh, 0)


def _last_gain(each: Allowances, chosen: np.ndarray) -> np.ndarray:
    """[site, slot]: the gain in the last chosen slot of this one's window, or zero if that is past."""
    gain, opening = each.gain_per_kwh * chosen, opens(each.window)
    for slot in reversed(range(gain.shape[1] - 1)):
        later = gain[:, slot + 1] * ~opening[:, slot + 1]
        gain[:, slot] = np.where(later > 0, later, gain[:, slot])
    return gain


def stored_worth(part: Problem, battery_kw: np.ndarray, sell: np.ndarray, wanted_kw: np.ndarray) -> np.ndarray:
    """[site, slot]: what a kWh of surplus is worth in the batteries, if a load takes `wanted_kw` over the slots.

    As far as later surplus can make up for it before the batteries are empty, it is worth only what that sells for.
    """
    net_kw, charge_kw = part.net_load_kw, part.fleet.by_site @ part.fleet.batteries.max_charge_kw
    empty = (net_kw > NEGLIGIBLE_KW) & (battery_kw < NEGLIGIBLE_KW)
    worth = _worth_in_use(part, battery_kw, np.where(empty.any(axis=1), 1, _share_missed(part, wanted_kw)))
    saving = np.maximum(worth[:, None] - sell, 0)
    spare_kw = np.maximum(np.minimum(-net_kw, charge_kw[:, None]) + np.minimum(battery_kw, 0), 0) * (saving > 0)
    worths, later_kw, later_saving = np.empty(sell.shape), np.zeros(len(worth)), np.zeros(len(worth))
    for slot in reversed(range(sell.shape[1])):
        worths[:, slot] = worth - later_saving / np.maximum(later_kw, wanted_kw)
        later_kw = (later_kw + spare_kw[:, slot]) * ~empty[:, slot]
        later_saving = (later_saving + spare_kw[:, slot] * saving[:, slot]) * ~empty[:, slot]
    return worths


def _share_missed(part: Problem, wanted_kw: np.ndarray) -> np.ndarray:
    """[site]: the share of the surplus that a load takes which is more than the batteries have left at the end."""
    batteries, dt = part.fleet.batteries, part.slots.step_h
    end_kwh = part.outside_kwh - drawn_kwh(batteries, part.baseline_kw, dt).sum(axis=1)
    taken_kwh = dt * np.minimum(wanted_kw, part.fleet.by_site @ np.maximum(-part.baseline_kw, 0).sum(axis=1))
    left_kwh = part.fleet.by_site @ np.maximum(end_kwh - batteries.floor_kwh, 0)
    return np.maximum(1 - left_kwh / np.maximum(taken_kwh, NEGLIGIBLE_KW), 0)


def _worth_in_use(part: Problem, battery_kw: np.ndarray, used_share: np.ndarray) -> np.ndarray:
    """[site]: this share of a stored kWh covers load, and the rest is kept to the end. The grid may replace it."""
    batteries, buy = part.fleet.batteries, part.import_price
    given_kw, site = np.maximum(battery_kw, 0), batteries.site
    saved = (buy * given_kw).sum(axis=1) / np.maximum(given_kw.sum(axis=1), NEGLIGIBLE_KW)
    aging = batteries.aging.cost_per_kwh[:, 0]
    used = (saved[site] - aging) * round_trip_efficiency(batteries)
    kept = part.terminal_value_per_kwh * batteries.charge_efficiency
    worth = kept + used_share[site] * np.maximum(used - kept, 0) - aging
    cheap = np.quantile(part.tariff_import_price, _CHEAP_SHARE, axis=1)[part.fleet.sites.tariff]
    refill = np.where(part.fleet.sites.may_charge_from_grid, cheap, np.inf)
    return np.minimum(part.fleet.by_site @ worth / np.bincount(site), refill)
