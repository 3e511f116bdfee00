"""Prices what happened, interval by interval, and says which service earned it."""

from dataclasses import dataclass
from zoneinfo import ZoneInfo

import numpy as np

from vpp.backtest.record import Record
from vpp.model.events import Event
from vpp.planning.baseline import self_consumption_kw
from vpp.planning.plan import Plan
from vpp.planning.portfolio import Portfolio
from vpp.planning.problem import Problem
from vpp.planning.replay.loads import idle_grid_kw
from vpp.series.slots import to_index

REVENUES = ("regulation_revenue", "reserve_revenue", "balancing_revenue", "energy_revenue", "event_revenue")


@dataclass(frozen=True)
class Accounts:
    """Each part is the fleet's money in each interval. A month's peak charge falls in its last interval."""

    costs: dict[str, np.ndarray]
    revenues: dict[str, np.ndarray]
    idle_bills: np.ndarray
    idle_peak_charges: np.ndarray
    own_use_bills: np.ndarray  # had the batteries only stored surplus and covered load
    shifting: np.ndarray  # what the flexible loads' schedule would save with no batteries
    site_value: np.ndarray  # [site, interval]: the bill that was saved, less the aging

    @classmethod
    def of(cls, record: Record, portfolio: Portfolio) -> "Accounts":
        problem, grid_kw, dt = record.problem, record.grid_kw, record.problem.slots.step_h
        net_kw, by_site, own_use_kw = problem.net_load_kw, problem.fleet.by_site, self_consumption_kw(record.problem)
        bills = energy_bills(
            problem, grid_kw, np.where(portfolio.instant_netting[:, None], record.import_kw, np.maximum(grid_kw, 0))
        )
        idle_bills = energy_bills(
            problem, net_kw, np.where(portfolio.instant_netting[:, None], record.idle_import_kw, np.maximum(net_kw, 0))
        )
        idle_kw = idle_grid_kw(problem, record.loads)
        shifting = energy_bills(problem, idle_kw, np.maximum(idle_kw, 0))
        shifting -= energy_bills(problem, net_kw, np.maximum(net_kw, 0))
        idle_bills += shifting
        # With a signal, regulation's wear is in the aging and the bills. With none, it is the configured figure.
        wear = np.zeros(len(problem.slots))
        for product, market in zip(problem.products, portfolio.markets, strict=True):
            if product.rules.follows_signal and market.recorded is None:
                wear += dt * (product.wear_per_kw_h * record.band_kw[product.rules.name]).sum(axis=0)
        costs = {
            "bills": bills.sum(axis=0),
            "aging_cost": record.aging_cost.sum(axis=0),
            "peak_charges": peak_charges(problem, grid_kw, portfolio.zone),
            "regulation_wear": wear,
            "penalties": np.zeros_like(wear),
            "shed_cost": np.zeros_like(wear) if record.loads is None else record.loads.shed_cost,
        }
        revenues = {name: np.zeros_like(wear) for name in REVENUES}
        revenues["energy_revenue"] += dt * (problem.power_price * (record.battery_kw - own_use_kw)).sum(axis=0)
        for offer in record.offers:
            if offer.result is not None and offer.result.priced:
                interval = problem.slots.holding(offer.start) or 0
                revenues[f"{offer.market}_revenue"][interval] += offer.result.revenue
                costs["penalties"][interval] += offer.result.penalty
        for event in problem.events:
            earned = event.revenue(*event_flows_kw(record, event), problem.slots.edges)
            revenues["event_revenue"][problem.slots.holding(event.start) or 0] += earned
        own_grid_kw = net_kw - by_site @ own_use_kw
        return cls(
            costs,
            revenues,
            idle_bills.sum(axis=0),
            peak_charges(problem, idle_kw, portfolio.zone),
            energy_bills(problem, own_grid_kw, np.maximum(own_grid_kw, 0)).sum(axis=0),
            shifting.sum(axis=0),
            idle_bills - bills - by_site @ record.aging_cost,
        )

    @property
    def cost(self) -> np.ndarray:
        return np.sum(list(self.costs.values()), axis=0) - np.sum(list(self.revenues.values()), axis=0)

    @property
    def idle_cost(self) -> np.ndarray:
        return self.idle_bills + self.idle_peak_charges

    @property
    def by_service(self) -> dict[str, np.ndarray]:
        """They add up to the value."""
        costs = self.costs
        return {
            "self_consumption": self.idle_bills - self.shifting - self.own_use_bills,
            "flexible_loads": self.shifting - costs["shed_cost"],
            "arbitrage": self.own_use_bills - costs["bills"],
            "peak": self.idle_peak_charges - costs["peak_charges"],
            **{name.removesuffix("_revenue"): amounts for name, amounts in self.revenues.items()},
            "aging": -costs["aging_cost"] - costs["regulation_wear"],
            "penalties": -costs["penalties"],
        }


def planned_site_value(plan: Plan) -> np.ndarray:
    """[site, interval], as in `Accounts`."""
    problem, grid_kw = plan.problem, plan.outcome.grid_kw
    idle, bills = (energy_bills(problem, kw, np.maximum(kw, 0)) for kw in (idle_grid_kw(problem, plan.loads), grid_kw))
    return idle - bills - problem.fleet.by_site @ plan.outcome.aging_cost


def periods(problem: Problem, zone: ZoneInfo, spelling: str) -> tuple[list[str], np.ndarray]:
    """The names of the local months or days, and the one that each interval is in."""
    names, period = np.unique(to_index(problem.slots.starts).tz_convert(zone).strftime(spelling), return_inverse=True)
    return names.tolist(), period


def event_flows_kw(record: Record, event: Event) -> tuple[np.ndarray, np.ndarray]:
    """The baseline, and what was drawn."""
    inside = event.covers(record.problem.fleet.sites.feeder)
    return record.problem.net_load_kw[inside].sum(axis=0), record.grid_kw[inside].sum(axis=0)


def energy_bills(problem: Problem, grid_kw: np.ndarray, import_kw: np.ndarray) -> np.ndarray:
    return problem.slots.step_h * (problem.import_price * import_kw - problem.export_price * (import_kw - grid_kw))


def peak_charges(problem: Problem, grid_kw: np.ndarray, zone: ZoneInfo) -> np.ndarray:
    charges = np.zeros(len(problem.slots))
    if (peak := problem.peak) is not None:
        _, month = periods(problem, zone, "%Y-%m")
        for number in range(month[-1] + 1):
            above_kw = grid_kw[:, month == number].max(axis=1) - peak.so_far_kw * (number == 0)
            charges[np.flatnonzero(month == number)[-1]] = peak.price_per_kw @ np.maximum(above_kw, 0)
    return charges
