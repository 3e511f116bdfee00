"""Replays a schedule against the physics, and prices it. It shares no code with the solvers."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from vpp.planning.problem import Problem, Schedule

TOLERANCE = 1e-3  # kW or kWh
_HOURS_A_YEAR = 8766


@dataclass(frozen=True)
class Shortfall:
    """A limit or a commitment that the plan could not keep."""

    kind: Literal["site", "feeder", "market"]
    name: str
    limit: str
    start: float  # of the first slot in which it gives way
    peak_kw: float
    energy_kwh: float

    def __str__(self) -> str:
        return f"{self.kind} {self.name} misses its {self.limit} by up to {self.peak_kw:.3f} kW"


@dataclass(frozen=True)
class Costs:
    bills: float
    aging: float
    regulation_wear: float
    revenue: Mapping[str, float]
    stored_energy_value: float
    idle: float
    calendar_aging: float  # no plan changes it, so it is no part of the total

    @property
    def total(self) -> float:
        return self.bills + self.aging + self.regulation_wear - sum(self.revenue.values()) - self.stored_energy_value

    @property
    def value(self) -> float:
        return self.idle - self.total


@dataclass(frozen=True)
class Outcome:
    energy_kwh: np.ndarray  # [battery, edge]
    grid_kw: np.ndarray  # [site, slot]
    aging_cost: np.ndarray  # [battery, slot]
    costs: Costs
    shortfalls: tuple[Shortfall, ...]
    faults: tuple[str, ...]  # a schedule with any must not be dispatched


def replay(problem: Problem, schedule: Schedule) -> Outcome:
    batteries, dt, power_kw = problem.fleet.batteries, problem.slots.step_h, schedule.battery_kw
    eta_in, eta_out = batteries.charge_efficiency[:, None], batteries.discharge_efficiency[:, None]
    energy_kwh = np.empty((len(batteries), len(problem.slots) + 1))
    energy_kwh[:, 0] = problem.energy_kwh
    energy_kwh[:, 1:] = -dt * np.where(power_kw > 0, power_kw / eta_out, power_kw * eta_in)
    np.cumsum(energy_kwh, axis=1, out=energy_kwh)
    grid_kw = problem.net_load_kw + schedule.curtailed_kw - problem.fleet.by_site @ power_kw
    aging_cost = dt * batteries.aging.hourly_cost(power_kw)

    faults = [
        f"{what} by {worst:.4f}"
        for what, excess in _hard_limits(problem, schedule, energy_kwh)
        if not (worst := np.max(excess, initial=0)) <= TOLERANCE
    ]
    shortfalls = list(_commitment_shortfalls(problem, schedule))
    for limit in _soft_limits(problem, schedule, grid_kw):
        shortfalls += limit.shortfalls(problem)
        faults += limit.faults()
    costs = _costs(problem, schedule, energy_kwh, grid_kw, float(aging_cost.sum()))
    return Outcome(energy_kwh, grid_kw, aging_cost, costs, tuple(shortfalls), tuple(faults))


def _bands(problem: Problem, schedule: Schedule, downward: bool, as_energy: bool = False) -> np.ndarray:
    """[battery, slot]: the power that the bands may call for in one direction, or the AC energy that backs it."""
    total = np.zeros_like(schedule.battery_kw)
    for product in problem.products:
        if product.rules.two_way or not downward:
            total += schedule.band_kw[product.rules.name] * (product.rules.backing_h if as_energy else 1)
    return total


def _hard_limits(problem: Problem, schedule: Schedule, energy_kwh: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Each rule that never gives way, with the amounts by which it is broken."""
    batteries, power_kw = problem.fleet.batteries, schedule.battery_kw
    up_kw = _bands(problem, schedule, downward=False)
    yield "discharge power is exceeded", power_kw + up_kw - batteries.max_discharge_kw[:, None]
    yield "charge power is exceeded", _bands(problem, schedule, True) - power_kw - batteries.max_charge_kw[:, None]

    # Outside its window a battery may move no further out, and may hold no band.
    floor_kwh, ceiling_kwh = batteries.floor_kwh[:, None], batteries.ceiling_kwh[:, None]
    before_kwh, after_kwh = energy_kwh[:, :-1], energy_kwh[:, 1:]
    lowest_kwh = np.minimum(before_kwh, after_kwh)
    lowest_kwh -= _bands(problem, schedule, False, as_energy=True) / batteries.discharge_efficiency[:, None]
    yield "the floor is crossed", np.minimum(floor_kwh, np.maximum.accumulate(before_kwh, axis=1)) - lowest_kwh
    highest_kwh = np.maximum(before_kwh, after_kwh)
    highest_kwh += _bands(problem, schedule, True, as_energy=True) * batteries.charge_efficiency[:, None]
    yield "the ceiling is crossed", highest_kwh - np.maximum(ceiling_kwh, np.minimum.accumulate(before_kwh, axis=1))
    outside = (before_kwh < floor_kwh - TOLERANCE) | (before_kwh > ceiling_kwh + TOLERANCE)
    yield "a band is held outside the window", up_kw[outside]

    yield "curtailment is negative", -schedule.curtailed_kw
    yield "curtailment exceeds what can be curtailed", schedule.curtailed_kw - problem.curtailable_kw
    for product in problem.products:
        rules, name = product.rules, product.rules.name
        band_kw, offer_kw = schedule.band_kw[name], schedule.offer_kw[name]
        chosen_kw = offer_kw[product.open]
        yield f"a {name} band is negative", -band_kw
        yield f"a {name} offer is negative", -offer_kw
        yield f"a {name} offer is unbacked", offer_kw[product.block] - band_kw.sum(axis=0)
        yield f"a {name} offer is above the maximum", chosen_kw - rules.max_offer_kw
        yield f"a {name} offer is below the minimum", rules.min_offer_kw - chosen_kw[chosen_kw > 0]
        yield f"a {name} offer is above its award", (offer_kw - product.committed_kw)[~product.open]


@dataclass(frozen=True)
class _SoftLimit:
    """A limit gives way only as far as it would with no batteries. Flows are [site or feeder, slot]."""

    kind: Literal["site", "feeder"]
    names: np.ndarray
    limit: str
    limit_kw: np.ndarray
    flow_kw: np.ndarray
    idle_flow_kw: np.ndarray

    def shortfalls(self, problem: Problem) -> Iterator[Shortfall]:
        for row in np.flatnonzero(self.flow_kw.max(axis=1) > self.limit_kw + TOLERANCE):
            yield _shortfall(problem, self.kind, self.names[row], self.limit, self.flow_kw[row] - self.limit_kw[row])

    def faults(self) -> Iterator[str]:
        excess_kw = (self.flow_kw - np.maximum(self.limit_kw[:, None], self.idle_flow_kw)).max(axis=1)
        for row in np.flatnonzero(~(excess_kw <= TOLERANCE))[:3]:
            yield f"the batteries break the {self.limit} of {self.kind} {self.names[row]} by {excess_kw[row]:.4f}"


def _soft_limits(problem: Problem, schedule: Schedule, grid_kw: np.ndarray) -> Iterator[_SoftLimit]:
    fleet, sites, feeders, net_kw = problem.fleet, problem.fleet.sites, problem.fleet.feeders, problem.net_load_kw
    most_import_kw = fleet.by_site @ _bands(problem, schedule, downward=True) + grid_kw
    most_export_kw = fleet.by_site @ _bands(problem, schedule, downward=False) - grid_kw
    for limit, flow_kw, idle_kw in (
        ("import_limit_kw", most_import_kw, net_kw),
        ("export_limit_kw", most_export_kw, -net_kw),
    ):
        yield _SoftLimit("site", sites.id, limit, getattr(sites, limit), flow_kw, idle_kw)
        feeder_kw, idle_feeder_kw = fleet.by_feeder @ flow_kw, fleet.by_feeder @ idle_kw
        yield _SoftLimit("feeder", feeders.id, limit, getattr(feeders, limit), feeder_kw, idle_feeder_kw)
    output_kw = most_export_kw + problem.load_kw
    yield _SoftLimit("site", sites.id, "inverter_limit_kw", sites.inverter_limit_kw, output_kw, problem.pv_kw)


def _commitment_shortfalls(problem: Problem, schedule: Schedule) -> Iterator[Shortfall]:
    for product in problem.products:
        missing_kw = np.nan_to_num(product.committed_kw - schedule.offer_kw[product.rules.name])[product.block]
        if missing_kw.max() > TOLERANCE:
            yield _shortfall(problem, "market", product.rules.name, "commitment", missing_kw)


def _shortfall(
    problem: Problem, kind: Literal["site", "feeder", "market"], name: str, limit: str, excess_kw: np.ndarray
) -> Shortfall:
    short = excess_kw > TOLERANCE
    energy_kwh = problem.slots.step_h * float(excess_kw[short].sum())
    return Shortfall(kind, name, limit, float(problem.slots.starts[short][0]), float(excess_kw.max()), energy_kwh)


def _costs(problem: Problem, schedule: Schedule, energy_kwh: np.ndarray, grid_kw: np.ndarray, aging: float) -> Costs:
    dt, products = problem.slots.step_h, problem.products

    def bill(flow_kw: np.ndarray) -> float:
        return dt * float((np.where(flow_kw > 0, problem.import_price, problem.export_price) * flow_kw).sum())

    return Costs(
        bills=bill(grid_kw),
        aging=aging,
        regulation_wear=dt * sum(float(p.wear_per_kw_h @ schedule.band_kw[p.rules.name].sum(axis=1)) for p in products),
        revenue={p.rules.name: dt * float(p.pay_per_kw_h @ schedule.offer_kw[p.rules.name][p.block]) for p in products},
        stored_energy_value=float(problem.terminal_value_per_kwh @ (energy_kwh[:, -1] - energy_kwh[:, 0])),
        idle=bill(problem.net_load_kw),
        calendar_aging=float(problem.fleet.batteries.calendar_cost_per_year.sum())
        * (dt * len(problem.slots) / _HOURS_A_YEAR),
    )
