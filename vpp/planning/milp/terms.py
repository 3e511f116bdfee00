"""The linear model: one function for each family of constraints, and one for each part of the cost."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from vpp.model.fleet import membership
from vpp.model.loads import Needs
from vpp.planning.milp.variables import Variables, bounded
from vpp.planning.problem import Problem

# These are multiples of the largest price. Limits come first, then
# loads' needs, awards, a nomination, and last any profit.
LIMIT_PENALTY = 1e3
NEED_PENALTY = 3e2
COMMITMENT_PENALTY = 1e2
NOMINATION_PENALTY = 1e1
BEYOND_MARGIN = 5e-2
# Settles ties against needless cycling, curtailing and offering; too small to outweigh a real price.
TIE_BREAK = 2e-6


def energy_balance(x: Variables, problem: Problem) -> cp.Constraint:
    """e' = e + dt * (eta_c * c - d / eta_d - loss). Its dual is the worth of a stored kWh."""
    batteries = problem.fleet.batteries
    stored_kw = cp.multiply(batteries.charge_efficiency[:, None], x.charge_kw)
    drawn_kw = cp.multiply(1 / batteries.discharge_efficiency[:, None], x.discharge_kw)
    if x.running is not None:
        drawn_kw += cp.multiply(batteries.running_loss_kw[:, None], x.running)
    return (x.energy_kwh[:, 1:] - x.energy_kwh[:, :-1]) / problem.slots.step_h == stored_kw - drawn_kw


def starting_energy(x: Variables, problem: Problem) -> list[cp.Constraint]:
    return [x.energy_kwh[:, 0] == problem.energy_kwh]


def meter_balance(x: Variables, problem: Problem) -> list[cp.Constraint]:
    """g = load + f - pv + q - p"""
    drawn_kw = problem.net_load_kw + x.flexible_kw(problem)
    return [x.grid_kw == drawn_kw + x.curtailed_kw - problem.fleet.by_site @ x.power_kw]


def load_needs(x: Variables, problem: Problem) -> list[cp.Constraint]:
    """A flexible load gets no more than it needs."""
    return [] if problem.needs is None else [_missing_kw(x, problem.needs) >= 0]


def _missing_kw(x: Variables, needs: Needs) -> cp.Expression:
    """[need]: the energy that it goes without, over the length of a slot."""
    return needs.energy_kwh / needs.slots.step_h - membership(needs.cells.need, len(needs)) @ x.cell_kw


def power_headroom(x: Variables, problem: Problem) -> list[cp.Constraint]:
    """Leave room for every band to be called in full."""
    if not x.products:
        return []
    batteries = problem.fleet.batteries
    return [
        x.power_kw + x.bands(downward=False) <= batteries.max_discharge_kw[:, None],
        x.bands(downward=True) - x.power_kw <= batteries.max_charge_kw[:, None],
    ]


def energy_backing(x: Variables, problem: Problem) -> list[cp.Constraint]:
    """Keep enough energy, and enough room, to deliver every band for its backing time."""
    if not x.products:
        return []
    batteries = problem.fleet.batteries
    drawn_kwh = cp.multiply(1 / batteries.discharge_efficiency[:, None], x.bands(downward=False, as_energy=True))
    stored_kwh = cp.multiply(batteries.charge_efficiency[:, None], x.bands(downward=True, as_energy=True))
    return [
        constraint
        for edge in (np.s_[:, :-1], np.s_[:, 1:])
        for constraint in (
            x.energy_kwh[edge] - drawn_kwh >= x.bounds.floor_kwh[edge],
            x.energy_kwh[edge] + stored_kwh <= x.bounds.ceiling_kwh[edge],
        )
    ]


def offer_backing(x: Variables, problem: Problem) -> list[cp.Constraint]:
    """An offer is at most the sum of the bands in every slot of its block. Its dual is a band's cost."""
    return [held.offer_kw[held.product.block] <= cp.sum(held.band_kw, axis=0) for held in x.products]


CONSTRAINTS = (starting_energy, meter_balance, load_needs, power_headroom, energy_backing)


@dataclass(frozen=True)
class SoftLimit:
    constraint: cp.Constraint
    shortfall_kw: cp.Variable


def flow_limits(x: Variables, problem: Problem) -> list[SoftLimit]:
    """The limits of sites, feeders and events, with bands included.

    Each gives way only as far as it would with the batteries at rest, so doing nothing is always feasible and no
    profit can buy a breach. In a slot that has begun, an import limit binds the power from now on.
    """
    fleet, sites, feeders, net_kw = problem.fleet, problem.fleet.sites, problem.fleet.feeders, problem.resting_kw
    most_import_kw = fleet.by_site @ x.bands(downward=True) + x.grid_kw
    most_export_kw = fleet.by_site @ x.bands(downward=False) - x.grid_kw
    drawn_kw = net_kw + problem.surge_kw
    if problem.needs is not None and problem.underway is not None:
        most_import_kw += _beyond_mean_kw(x, problem)
    flows = [
        (most_import_kw, drawn_kw, sites.import_limit_kw[:, None]),
        (most_export_kw, -net_kw, sites.export_limit_kw[:, None]),
    ]
    if len(feeders):
        flows += [
            (fleet.by_feeder @ most_import_kw, fleet.by_feeder @ drawn_kw, feeders.import_limit_kw[:, None]),
            (fleet.by_feeder @ most_export_kw, fleet.by_feeder @ -net_kw, feeders.export_limit_kw[:, None]),
        ]
    for event in problem.events:
        inside = event.covers(sites.feeder)[None, :].astype(float)
        most_kw = event.most_kw(inside @ (problem.event_baseline_kw + problem.surge_kw), problem.slots.edges)
        flows.append((inside @ most_import_kw, inside @ drawn_kw, most_kw))
    limits = []
    for flow_kw, idle_kw, limit_kw in flows:
        if (at := np.broadcast_to(np.isfinite(limit_kw), idle_kw.shape)).any():
            most_kw = np.broadcast_to(limit_kw, idle_kw.shape)[at]
            shortfall_kw = bounded(0, np.maximum(idle_kw[at] - most_kw, 0))
            limits.append(SoftLimit(flow_kw[np.nonzero(at)] <= most_kw + shortfall_kw, shortfall_kw))
    return limits


def _beyond_mean_kw(x: Variables, problem: Problem) -> cp.Expression:
    """[site, slot]: how much more than its mean a site draws from now on, while its loads are being scheduled.

    A kWh that a battery chooses to store takes as much room as one for a load, or it would crowd the load out.
    """
    stored_kw = problem.fleet.by_site @ (x.charge_kw - np.maximum(-x.bounds.returning_kw, 0))
    return problem.surge_kw + cp.multiply(1 / problem.left_share[None, :] - 1, x.flexible_kw(problem) + stored_kw)


def nomination(x: Variables, problem: Problem) -> SoftLimit | None:
    """The fleet trades what it has nominated, or falls short one way or the other. Its dual is the price of that."""
    if problem.nominated_kw is None:
        return None
    slots = np.flatnonzero(~np.isnan(problem.nominated_kw))
    given_kw = problem.trading[problem.fleet.batteries.site] * 1.0 @ x.power_kw
    if problem.supplied is not None and problem.needs is not None:
        given_kw -= problem.trading * 1.0 @ x.flexible_kw(problem) / problem.left_share
    due_kw = problem.nominated_kw + problem.untraded_kw.sum(axis=0)
    missed_kw = cp.Variable((2, len(slots)), nonneg=True)
    return SoftLimit(due_kw[slots] - given_kw[slots] - missed_kw[0] + missed_kw[1] == 0, missed_kw)


def bills(x: Variables, problem: Problem) -> cp.Expression:
    """Like every cost here, it is a sum over the slots of a cost per hour."""
    return cp.sum(cp.multiply(problem.import_price, x.import_kw) - cp.multiply(problem.export_price, x.export_kw))


def aging(x: Variables, problem: Problem) -> cp.Expression:
    """Each segment adds its surcharge on the power beyond its start."""
    batteries = problem.fleet.batteries
    curve, rated_kw = batteries.aging, np.maximum(batteries.max_charge_kw, batteries.max_discharge_kw)
    throughput_kw = x.charge_kw + x.discharge_kw
    cost = cp.sum(curve.cost_per_kwh[:, 0] @ throughput_kw)
    for from_kw, surcharge in zip(curve.from_kw.T[1:], curve.surcharge_per_kwh.T[1:], strict=True):
        if len(rows := np.flatnonzero((surcharge > 0) & (from_kw < rated_kw))):
            cost += cp.sum(surcharge[rows] @ cp.pos(throughput_kw[rows] - from_kw[rows, None]))
    return cost


def markets(x: Variables, problem: Problem) -> cp.Expression:
    """The wear of holding the bands, less what the offers earn."""
    return sum(
        cp.sum(cp.multiply(held.product.wear_per_kw_h, held.band_kw))
        - held.product.pay_per_kw_h @ held.offer_kw[held.product.block]
        for held in x.products
    )


def stored_energy(x: Variables, problem: Problem) -> cp.Expression:
    return problem.terminal_value_per_kwh @ (problem.energy_kwh - x.energy_kwh[:, -1]) / problem.slots.step_h


def traded_energy(x: Variables, problem: Problem) -> cp.Expression:
    """The baseline is a constant, so only the price on power is here."""
    return 0 if problem.energy_price is None else -cp.sum(cp.multiply(problem.power_price, x.power_kw))


def usage(x: Variables, problem: Problem) -> cp.Expression:
    if problem.usage_price is None:
        return 0
    return cp.sum(cp.multiply(problem.usage_price, cp.pos(problem.fleet.by_site @ x.power_kw - problem.free_kw)))


def availability(x: Variables, problem: Problem) -> cp.Expression:
    """It is paid on the mean of the energy at a slot's two ends."""
    if not problem.availability_price:
        return 0
    spare_kwh = x.energy_kwh - problem.fleet.batteries.floor_kwh[:, None]
    return problem.availability_price * cp.sum(spare_kwh[:, :-1] + spare_kwh[:, 1:]) / 2


def kept_energy(x: Variables, problem: Problem) -> cp.Expression:
    cost = 0
    for each in problem.keeping:
        at = np.nonzero(each.worth_per_kwh)
        kept_kwh = cp.minimum(x.energy_kwh[at] - problem.fleet.batteries.floor_kwh[at[0]], each.up_to_kwh[at])
        cost += cp.sum(cp.multiply(each.spending_price, x.discharge_kw) + cp.multiply(each.charging_price, x.charge_kw))
        cost -= each.worth_per_kwh[at] @ kept_kwh / problem.slots.step_h if len(at[0]) else 0
    return cost


def peak_charges(x: Variables, problem: Problem) -> cp.Expression:
    if (peak := problem.peak) is None:
        return 0
    rows, slots = np.flatnonzero(peak.price_per_kw), len(problem.slots)
    cost: cp.Expression = 0
    for month, free_kw in enumerate(peak.free_kw[rows].T):
        charged = peak.charged(slots)[rows] & (peak.month(slots) == month)
        highest_kw = cp.max(cp.multiply(charged, x.grid_kw[rows]), axis=1)
        cost += peak.price_per_kw[rows] / problem.slots.step_h @ cp.pos(highest_kw - free_kw)
    return cost


def shedding(x: Variables, problem: Problem) -> cp.Expression:
    """Of slots that cost the same, a load takes the earliest."""
    if (needs := problem.needs) is None:
        return 0
    need = needs.cells.need
    lateness = TIE_BREAK * problem.price_scale * (np.arange(len(need)) - need.searchsorted(need, "right"))
    return np.nan_to_num(needs.shed_price, posinf=0) @ _missing_kw(x, needs) + lateness @ x.cell_kw


def tie_breaks(x: Variables, problem: Problem) -> cp.Expression:
    needless_kw = cp.sum(x.charge_kw + x.discharge_kw + x.bands(downward=False)) + cp.sum(x.curtailed_kw)
    return TIE_BREAK * problem.price_scale * needless_kw


COSTS = (
    bills,
    aging,
    markets,
    stored_energy,
    traded_energy,
    usage,
    availability,
    kept_energy,
    peak_charges,
    shedding,
    tie_breaks,
)


def penalties(x: Variables, problem: Problem, limits: list[SoftLimit], nominated: SoftLimit | None) -> cp.Expression:
    penalty = cp.Constant(0) + LIMIT_PENALTY * sum(cp.sum(limit.shortfall_kw) for limit in limits)
    for held in x.products:
        product = held.product
        slots_committed = np.bincount(product.block) * ~product.open
        penalty += COMMITMENT_PENALTY * slots_committed @ (np.nan_to_num(product.committed_kw) - held.offer_kw)
    if nominated is not None:
        lacking_kw, beyond_kw = nominated.shortfall_kw[0], nominated.shortfall_kw[1]
        penalty += NOMINATION_PENALTY * cp.sum(lacking_kw) + _price_beyond(problem) / _penalty_unit(problem) @ beyond_kw
    if (needs := problem.needs) is not None:
        penalty += NEED_PENALTY * np.isinf(needs.shed_price) @ _missing_kw(x, needs)
    return _penalty_unit(problem) * penalty


def _price_beyond(problem: Problem) -> np.ndarray:
    """[nominated slot]: a kWh beyond the nomination forfeits a little more than it can gain.

    At a higher price, a fleet that cannot hold what it has bought would cycle its batteries to burn it as losses.
    """
    assert problem.nominated_kw is not None
    tariffs = problem.tariff_in_use
    retail = np.maximum(problem.tariff_import_price, problem.tariff_export_price)[tariffs].max(axis=0, initial=0)
    gain = retail + np.maximum(problem.traded_price, 0) + problem.fleet.batteries.aging.cost_per_kwh.max()
    return (gain + BEYOND_MARGIN * problem.price_scale)[~np.isnan(problem.nominated_kw)]


def _penalty_unit(problem: Problem) -> float:
    """Control keeps an award whatever that does to a peak, so a kW that is missed must cost more than a kW of peak."""
    if problem.peak is None or not any((product.committed_kw > 0).any() for product in problem.products):
        return problem.price_scale
    peak_price = problem.peak.price_per_kw.max() / problem.slots.step_h
    return max(problem.price_scale, 2 * float(peak_price) / COMMITMENT_PENALTY)
