"""Replays a schedule against the physics, and prices it. It shares no code with the solvers."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from vpp.markets.events import Event
from vpp.planning.baseline import energy_revenue
from vpp.planning.problem import Problem, Schedule

TOLERANCE = 1e-3  # kW or kWh
_HOURS_A_YEAR = 8766
_SITES_AT_ONCE = 500  # few enough for the temporaries to stay in the cache
_MOST_FAULTS = 10


@dataclass(frozen=True)
class Shortfall:
    """A limit or a commitment that the plan could not keep."""

    kind: Literal["site", "feeder", "market", "event"]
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
    peak_charges: float
    calendar_aging: float  # no plan changes it, so it is no part of the total

    @property
    def total(self) -> float:
        paid = self.bills + self.peak_charges + self.aging + self.regulation_wear
        return paid - sum(self.revenue.values()) - self.stored_energy_value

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
    fleet, slots = problem.fleet, len(problem.slots)
    energy_kwh, aging_cost = np.empty((len(fleet.batteries), slots + 1)), np.empty((len(fleet.batteries), slots))
    grid_kw = np.empty((len(fleet.sites), slots))
    feeder_kw = np.zeros((3, len(fleet.feeders), slots))
    excesses: dict[str, float] = defaultdict(float)
    shortfalls: list[Shortfall] = []
    money, event_kw = np.zeros(5), np.zeros((len(problem.events), 3, slots))

    for first in range(0, len(fleet.sites), _SITES_AT_ONCE):
        sites = slice(first, min(first + _SITES_AT_ONCE, len(fleet.sites)))
        rows = slice(*np.searchsorted(fleet.batteries.site, [sites.start, sites.stop]))
        part = _Part(problem.of_sites(np.arange(sites.start, sites.stop)), schedule.of_sites(sites, rows))
        energy_kwh[rows], grid_kw[sites], aging_cost[rows] = part.energy_kwh, part.grid_kw, part.aging_cost()
        feeder_kw += part.feeder_flows_kw()
        money += part.money()
        for flows_kw, event in zip(event_kw, problem.events, strict=True):
            flows_kw += part.event_flows_kw(event)
        for limit in part.soft_limits():
            shortfalls += limit.shortfalls(problem)
            excesses |= limit.breaches()
        for rule, excess in part.hard_limits():
            excesses[rule] = np.maximum(excesses[rule], np.max(excess, initial=0))

    most_import_kw, most_export_kw, idle_kw = feeder_kw
    edges = problem.slots.edges
    events = [
        _SoftLimit(
            "event",
            np.array([event.name]),
            "limit",
            event.most_kw(baseline_kw, edges)[None],
            most_kw[None],
            baseline_kw[None],
        )
        for event, (most_kw, _, baseline_kw) in zip(problem.events, event_kw, strict=True)
    ]
    for limit in (
        *events,
        _SoftLimit(
            "feeder",
            fleet.feeders.id,
            "import_limit_kw",
            fleet.feeders.import_limit_kw[:, None],
            most_import_kw,
            idle_kw,
        ),
        _SoftLimit(
            "feeder",
            fleet.feeders.id,
            "export_limit_kw",
            fleet.feeders.export_limit_kw[:, None],
            most_export_kw,
            -idle_kw,
        ),
    ):
        shortfalls += limit.shortfalls(problem)
        excesses |= limit.breaches()
    excesses |= {rule: np.max(excess, initial=0) for rule, excess in _offer_rules(problem, schedule)}
    shortfalls += _commitment_shortfalls(problem, schedule)

    dt, (bills, idle, wear, peak_charges, traded) = problem.slots.step_h, money.tolist()
    revenue = {
        p.rules.name: dt * float(p.pay_per_kw_h @ schedule.offer_kw[p.rules.name][p.block]) for p in problem.products
    }
    if problem.energy_price is not None:
        revenue["energy"] = traded
    if problem.events:
        flows = zip(problem.events, event_kw, strict=True)
        revenue["event"] = sum(event.revenue(baseline_kw, flow_kw, edges) for event, (_, flow_kw, baseline_kw) in flows)
    costs = Costs(
        bills=bills,
        aging=float(aging_cost.sum()),
        regulation_wear=wear,
        revenue=revenue,
        stored_energy_value=float(problem.terminal_value_per_kwh @ (energy_kwh[:, -1] - energy_kwh[:, 0])),
        idle=idle,
        peak_charges=peak_charges,
        calendar_aging=float(fleet.batteries.calendar_cost_per_year.sum()) * dt * slots / _HOURS_A_YEAR,
    )
    faults = tuple(f"{rule} by {excess:.4f}" for rule, excess in excesses.items() if not excess <= TOLERANCE)
    return Outcome(energy_kwh, grid_kw, aging_cost, costs, tuple(shortfalls), faults[:_MOST_FAULTS])


class _Part:
    """The physics of some of the sites."""

    def __init__(self, problem: Problem, schedule: Schedule) -> None:
        self._problem, self._schedule = problem, schedule
        batteries, by_site, power_kw = problem.fleet.batteries, problem.fleet.by_site, schedule.battery_kw
        self._eta_in, self._eta_out = batteries.charge_efficiency[:, None], batteries.discharge_efficiency[:, None]
        change_kwh = -problem.slots.step_h * power_kw * np.where(power_kw > 0, 1 / self._eta_out, self._eta_in)
        self.energy_kwh = np.cumsum(np.column_stack([problem.energy_kwh, change_kwh]), axis=1)
        self._net_kw = problem.net_load_kw
        self.grid_kw = self._net_kw + schedule.curtailed_kw - by_site @ power_kw
        self._up_kw, self._down_kw = self._bands(downward=False), self._bands(downward=True)
        self._most_import_kw = by_site @ self._down_kw + self.grid_kw
        self._most_export_kw = by_site @ self._up_kw - self.grid_kw

    def aging_cost(self) -> np.ndarray:
        return self._problem.slots.step_h * self._problem.fleet.batteries.aging.hourly_cost(self._schedule.battery_kw)

    def feeder_flows_kw(self) -> list[np.ndarray]:
        by_feeder = self._problem.fleet.by_feeder
        return [by_feeder @ flow_kw for flow_kw in (self._most_import_kw, self._most_export_kw, self._net_kw)]

    def event_flows_kw(self, event: Event) -> list[np.ndarray]:
        inside = event.covers(self._problem.fleet.sites.feeder)
        return [flow_kw[inside].sum(axis=0) for flow_kw in (self._most_import_kw, self.grid_kw, self._net_kw)]

    def money(self) -> np.ndarray:
        """The bills, the cost with no batteries, the bands' wear, the peak charges, and the traded energy."""
        problem, buy, sell = self._problem, self._problem.import_price, self._problem.export_price
        bills, idle = ((np.where(kw > 0, buy, sell) * kw).sum() for kw in (self.grid_kw, self._net_kw))
        wear = sum((p.wear_per_kw_h * self._schedule.band_kw[p.rules.name]).sum() for p in problem.products)
        peak, idle_peak = (0 if problem.peak is None else problem.peak.cost(kw) for kw in (self.grid_kw, self._net_kw))
        dt = problem.slots.step_h
        return np.array(
            [dt * bills, dt * idle + idle_peak, dt * wear, peak, energy_revenue(problem, self._schedule.battery_kw)]
        )

    def hard_limits(self) -> Iterator[tuple[str, np.ndarray]]:
        """Each rule that never gives way, with the amounts by which it is broken."""
        batteries, schedule = self._problem.fleet.batteries, self._schedule
        yield "discharge power is exceeded", schedule.battery_kw + self._up_kw - batteries.max_discharge_kw[:, None]
        yield "charge power is exceeded", self._down_kw - schedule.battery_kw - batteries.max_charge_kw[:, None]

        # Outside its window a battery may move no further out, and may hold no band.
        floor_kwh, ceiling_kwh = batteries.floor_kwh[:, None], batteries.ceiling_kwh[:, None]
        before_kwh, after_kwh = self.energy_kwh[:, :-1], self.energy_kwh[:, 1:]
        lowest_kwh = np.minimum(before_kwh, after_kwh) - self._bands(downward=False, as_energy=True) / self._eta_out
        yield "the floor is crossed", np.minimum(floor_kwh, np.maximum.accumulate(before_kwh, axis=1)) - lowest_kwh
        highest_kwh = np.maximum(before_kwh, after_kwh) + self._bands(downward=True, as_energy=True) * self._eta_in
        yield "the ceiling is crossed", highest_kwh - np.maximum(ceiling_kwh, np.minimum.accumulate(before_kwh, axis=1))
        outside = (before_kwh < floor_kwh - TOLERANCE) | (before_kwh > ceiling_kwh + TOLERANCE)
        yield "a band is held outside the window", self._up_kw[outside]

        yield "curtailment is negative", -schedule.curtailed_kw
        yield "curtailment exceeds what can be curtailed", schedule.curtailed_kw - self._problem.curtailable_kw
        for name, band_kw in schedule.band_kw.items():
            yield f"a {name} band is negative", -band_kw
            enrolled = self._problem.fleet.sites.enrolled_in(name)[batteries.site]
            yield f"a {name} band is at a site that is not enrolled", band_kw[~enrolled]

    def soft_limits(self) -> Iterator["_SoftLimit"]:
        problem, sites = self._problem, self._problem.fleet.sites
        import_limit_kw, export_limit_kw = problem.fleet.limits_kw(self._net_kw)
        for limit, limit_kw, flow_kw, idle_kw in (
            ("import_limit_kw", import_limit_kw, self._most_import_kw, self._net_kw),
            ("export_limit_kw", export_limit_kw, self._most_export_kw, -self._net_kw),
            (
                "inverter_limit_kw",
                sites.inverter_limit_kw[:, None],
                self._most_export_kw + problem.load_kw,
                problem.pv_kw,
            ),
        ):
            yield _SoftLimit("site", sites.id, limit, limit_kw, flow_kw, idle_kw)

    def _bands(self, downward: bool, as_energy: bool = False) -> np.ndarray:
        """[battery, slot]: the power that the bands may call for in one direction, or the AC energy that backs it."""
        total = np.zeros(self._schedule.battery_kw.shape)
        for rules in (product.rules for product in self._problem.products):
            if rules.two_way or not downward:
                total += self._schedule.band_kw[rules.name] * (rules.backing_h if as_energy else 1)
        return total


def _offer_rules(problem: Problem, schedule: Schedule) -> Iterator[tuple[str, np.ndarray]]:
    for product in problem.products:
        rules, name = product.rules, product.rules.name
        offer_kw = schedule.offer_kw[name]
        chosen_kw = offer_kw[product.open]
        yield f"a {name} offer is negative", -offer_kw
        yield f"a {name} offer is unbacked", offer_kw[product.block] - schedule.band_kw[name].sum(axis=0)
        yield f"a {name} offer is above the maximum", chosen_kw - rules.max_offer_kw
        yield f"a {name} offer is below the minimum", rules.min_offer_kw - chosen_kw[chosen_kw > 0]
        if rules.offer_step_kw:
            steps = chosen_kw / rules.offer_step_kw
            yield f"a {name} offer is between two steps", np.abs(steps - steps.round()) * rules.offer_step_kw
        yield f"a {name} offer is above its award", (offer_kw - product.committed_kw)[~product.open]


@dataclass(frozen=True)
class _SoftLimit:
    """A limit gives way only as far as it would with no batteries. Flows are [site or feeder, slot]."""

    kind: Literal["site", "feeder", "event"]
    names: np.ndarray
    limit: str
    limit_kw: np.ndarray
    flow_kw: np.ndarray
    idle_flow_kw: np.ndarray

    def shortfalls(self, problem: Problem) -> Iterator[Shortfall]:
        for row in np.flatnonzero((self.flow_kw - self.limit_kw).max(axis=1) > TOLERANCE):
            yield _shortfall(problem, self.kind, self.names[row], self.limit, self.flow_kw[row] - self.limit_kw[row])

    def breaches(self) -> dict[str, float]:
        suspects = np.flatnonzero(~((self.flow_kw - self.limit_kw).max(axis=1) <= TOLERANCE))
        allowed_kw = np.maximum(self.limit_kw[suspects], self.idle_flow_kw[suspects])
        return {
            f"the batteries break the {self.limit} of {self.kind} {self.names[row]}": excess_kw
            for row, excess_kw in zip(suspects, (self.flow_kw[suspects] - allowed_kw).max(axis=1), strict=True)
        }


def _commitment_shortfalls(problem: Problem, schedule: Schedule) -> Iterator[Shortfall]:
    for product in problem.products:
        missing_kw = np.nan_to_num(product.committed_kw - schedule.offer_kw[product.rules.name])[product.block]
        if missing_kw.max() > TOLERANCE:
            yield _shortfall(problem, "market", product.rules.name, "commitment", missing_kw)


def _shortfall(
    problem: Problem, kind: Literal["site", "feeder", "market", "event"], name: str, limit: str, excess_kw: np.ndarray
) -> Shortfall:
    short = excess_kw > TOLERANCE
    energy_kwh = problem.slots.step_h * float(excess_kw[short].sum())
    return Shortfall(kind, name, limit, float(problem.slots.starts[short][0]), float(excess_kw.max()), energy_kwh)
