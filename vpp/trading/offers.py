"""What a plan offers: capacity with its least price, and bids for balancing energy."""

import math
from collections.abc import Iterator

import numpy as np

from vpp.model.battery import deliverable_kwh
from vpp.planning.offer_steps import SLIVER_KW
from vpp.planning.plan import Plan
from vpp.planning.portfolio import Portfolio
from vpp.series.slots import period_start
from vpp.trading.book import Offer


def capacity_offers(plan: Plan) -> Iterator[Offer]:
    """A block that runs past the horizon is not known to be backed. An offer is the plan's, less its margin."""
    for product in plan.problem.products:
        starts, name, slots = product.block_start.tolist(), product.rules.name, np.bincount(product.block)
        ends = [*starts[1:], starts[-1] + product.rules.block_s]
        # What its last kW costs the fleet; an offer held at its minimum was chosen because its pay covers it.
        cost = np.bincount(product.block, plan.solution.band_price.get(name, product.pay_per_kw_h)) / slots
        price = np.clip(cost, 0, np.maximum(np.bincount(product.block, product.pay_per_kw_h) / slots, 0))
        sizes_kw, step_kw = plan.schedule.offer_kw[name], product.rules.offer_step_kw or SLIVER_KW
        if name in plan.margin_kw:
            sizes_kw = sizes_kw - np.maximum.reduceat(plan.margin_kw[name], product.first_slot)
        for block in np.flatnonzero(product.open):
            if ends[block] <= plan.problem.slots.end:
                offer_kw = round(math.floor((sizes_kw[block] + SLIVER_KW / 2) / step_kw) * step_kw, 3)
                offer_kw *= offer_kw >= product.rules.min_offer_kw - SLIVER_KW
                yield Offer(name, starts[block], ends[block], offer_kw, price=float(price[block]))


def balancing_bids(plan: Plan, portfolio: Portfolio, now: float) -> Iterator[Offer]:
    """Upward power that the plan leaves unused for a whole block. Bidding it costs the plan nothing.

    Its price is spot plus the threshold, or the cost of the energy and its aging if that is more.
    """
    if (market := portfolio.balancing) is None:
        return
    problem, rules = plan.problem, market.rules
    fleet, batteries, slots = problem.fleet, problem.fleet.batteries, problem.slots
    spot = market.performance_price.mean(slots, now)
    starts = period_start(slots.starts, rules.block_s, portfolio.zone)
    for start in np.unique(starts[starts >= slots.start]).tolist():
        block = np.flatnonzero(starts == start)
        if len(block) * slots.step_s < rules.block_s or np.isnan(spot[block]).any():
            continue
        spare_kw = _spare_kw(plan, block) * fleet.sites.enrolled_in("balancing")[batteries.site]
        if not (able := spare_kw > SLIVER_KW).any():
            continue
        worth = plan.solution.worth_per_kwh[:, block].max(axis=1)
        cost = worth / batteries.discharge_efficiency + batteries.aging.mean_cost_per_kwh(spare_kw)
        price = max(float(spot[block].mean()) + market.threshold, float(cost[able].min()))
        offer_kw = min(float(spare_kw[able & (cost <= price + 1e-9)].sum()), rules.max_offer_kw)
        step_kw = rules.offer_step_kw or SLIVER_KW
        if (offer_kw := round(math.floor(offer_kw / step_kw + 1e-3) * step_kw, 3)) >= rules.min_offer_kw:
            yield Offer(rules.name, start, start + len(block) * slots.step_s, offer_kw, price=price)


def _spare_kw(plan: Plan, block: np.ndarray) -> np.ndarray:
    """[battery]. A battery that is storing its own PV in the block has none."""
    problem = plan.problem
    fleet, batteries, site = problem.fleet, problem.fleet.batteries, problem.fleet.batteries.site
    power_kw, net_kw = plan.schedule.battery_kw[:, block], problem.load_kw[:, block] - problem.pv_kw[:, block]
    headroom = plan.headroom(block)
    up_kw, backing_kwh = headroom.up_kw, headroom.out_kwh
    out_kwh = deliverable_kwh(batteries, plan.outcome.energy_kwh[:, block + 1])
    by_energy_kw = (out_kwh - backing_kwh) / (problem.slots.step_h * np.arange(1, len(block) + 1))
    spare_kw = np.minimum(batteries.max_discharge_kw[:, None] - power_kw - up_kw, by_energy_kw).min(axis=1).clip(0)
    spare_kw *= ~((power_kw < -SLIVER_KW) & (net_kw[site] < 0)).any(axis=1) & fleet.sites.in_service[site]

    export_kw = fleet.by_site @ up_kw - plan.outcome.grid_kw[:, block]
    limit_kw = np.minimum(
        fleet.limits_kw(net_kw)[1], fleet.sites.inverter_limit_kw[:, None] - problem.load_kw[:, block]
    )
    spare_kw *= np.clip((limit_kw - export_kw).min(axis=1) / np.maximum(fleet.by_site @ spare_kw, 1e-9), 0, 1)[site]
    feeder_room_kw = fleet.feeders.export_limit_kw - (fleet.by_feeder @ export_kw).max(axis=1, initial=-np.inf)
    share = np.clip(feeder_room_kw / np.maximum(fleet.by_feeder @ (fleet.by_site @ spare_kw), 1e-9), 0, 1)
    return spare_kw * np.append(share, 1)[fleet.sites.feeder[site]]
