"""The measurements that the service records. Their names are public: docs/records.md lists them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict

import numpy as np

from vpp.control.outbox import Commands
from vpp.metering.batch import Batch, BatteryValues, SiteValues
from vpp.metering.battery_health import HealthRow
from vpp.model.capability import Capability
from vpp.model.obligations import Deliveries, Obligations
from vpp.model.readings import Readings
from vpp.planning.plan import Plan
from vpp.storage.point import Point
from vpp.trading.book import Offer


def of_readings(batch: Batch, aging_costs: np.ndarray) -> Iterator[Point]:
    """`aging_costs` is that of each battery of the batch since its last reading."""
    fleet, sites, batteries = batch.fleet, SiteValues(*batch.sites), BatteryValues(*batch.batteries)
    site_ids, times = fleet.sites.id[batch.site].tolist(), sites.time.tolist()
    of_batteries = {name: getattr(batteries, name) for name in ("soc", "battery_kw", "charged_kwh", "discharged_kwh")}
    rows = _rows(of_batteries | {"aging_cost": aging_costs})
    numbers = fleet.batteries.number[batch.battery].tolist()
    for reading, number, fields in zip(batch.reading_of_battery.tolist(), numbers, rows, strict=True):
        yield Point("battery", times[reading], _battery_tags(site_ids[reading], number), fields)
    of_sites = {name: getattr(sites, name) for name in ("grid_kw", "pv_kw", "on_grid", "imported_kwh", "exported_kwh")}
    for site, time, fields in zip(site_ids, times, _rows(of_sites), strict=True):
        yield Point("site", time, {"site": site}, fields)


def of_commands(now: float, commands: Commands) -> Iterator[Point]:
    for site, command in commands.items():
        for number, (battery, rule) in enumerate(zip(command.batteries, commands.rules_of(site), strict=True)):
            fields: dict[str, float | str | None] = {"live": command.live(now), "bound_by": rule.word}
            if command.live(now):
                fields |= {"min_kw": battery.min_kw, "max_kw": battery.max_kw, "pv_limit_kw": command.pv_limit_kw}
                fields |= {f"{name}_kw": band_kw for name, band_kw in battery.product_kw.items()}
            yield Point("command", now, _battery_tags(site, number), fields)
        for load in command.loads:
            yield Point("load_command", now, {"site": site, "load": load.id}, {"kw": load.kw})


def of_fleet(state: Readings, capability: Capability, aging_cost: float) -> Iterator[Point]:
    """Totals are over the sites that are reporting, and absent when none is."""
    fleet = capability.fleet
    capacity_kwh = fleet.batteries.capacity_kwh
    stored_kwh = _total(state.soc * capacity_kwh)
    fields = {
        "sites": len(fleet.sites),
        "sites_reporting": state.reporting.sum(),
        "sites_in_service": capability.dispatchable.sum(),
        "battery_kw": _total(state.battery_kw),
        "grid_kw": _total(state.grid_kw),
        "pv_kw": _total(state.pv_kw),
        "stored_kwh": stored_kwh,
        "soc": stored_kwh and stored_kwh / capacity_kwh[~np.isnan(state.soc)].sum(),
        "aging_cost": aging_cost,
    }
    yield Point("fleet", state.time, {}, fields)


def of_plan(now: float, plan: Plan) -> Iterator[Point]:
    problem, costs, soc = plan.problem, plan.outcome.costs, plan.soc
    fleet = problem.fleet
    yield Point(
        "plan",
        now,
        {},
        {
            "status": plan.solution.status,
            "solver": plan.solution.solver,
            "cost": costs.total,
            "idle_cost": costs.idle,
            "value": costs.value,
            "gap": plan.gap,
            "gap_is_estimate": plan.solution.gap_is_estimate,
            "seconds": plan.seconds,
            "sites": fleet.sites.in_service.sum(),
            "slots": len(problem.slots),
            "shortfalls": len(plan.outcome.shortfalls),
        },
    )
    rows, numbers = np.flatnonzero(fleet.sites.in_service[fleet.batteries.site]), fleet.batteries.number
    for row in rows:
        fields = {
            "start_soc": soc[row, 0],
            "battery_kw": plan.schedule.battery_kw[row, 0],
            "worth_per_kwh": plan.solution.worth_per_kwh[row, 0],
        }
        yield Point("plan_battery", now, _battery_tags(fleet.sites.id[fleet.batteries.site[row]], numbers[row]), fields)

    totals = {
        "battery_kw": plan.schedule.battery_kw[rows].sum(axis=0),
        "grid_kw": plan.outcome.grid_kw[fleet.sites.in_service].sum(axis=0),
        "soc": plan.outcome.energy_kwh[rows, 1:].sum(axis=0) / (fleet.batteries.capacity_kwh[rows].sum() or np.nan),
    }
    for slot, start in enumerate(problem.slots.starts):
        yield Point("schedule", start, {}, {name: values[slot] for name, values in totals.items()})
    for market, start, offer_kw in open_offers(plan):
        yield Point("offer", start, {"market": market}, {"offer_kw": offer_kw})


def of_delivery(now: float, obligations: Obligations, deliveries: Deliveries) -> Iterator[Point]:
    for market, award in obligations.items():
        fields = {"award_kw": award.award_kw, "requested_kw": award.requested_kw, **asdict(deliveries[market])}
        yield Point("delivery", now, {"market": market}, fields)


def of_blocks(offers: Sequence[Offer]) -> Iterator[Point]:
    for offer in offers:
        fields = {"offer_kw": offer.offer_kw, "award_kw": offer.award_kw} | (
            asdict(offer.result) if offer.result else {}
        )
        yield Point("block", offer.start, {"market": offer.market}, fields)


def of_earnings(start: float, before: Mapping[str, float], figures: Mapping[str, float]) -> Iterator[Point]:
    """Takes a day's figures before an interval, and with it."""
    for line in {**before, **figures}:
        amount = round(figures.get(line, 0.0) - before.get(line, 0.0), 6)
        yield Point("earnings", start, {"line": line}, {"amount": amount})


def of_battery_health(rows: Sequence[HealthRow]) -> Iterator[Point]:
    for row in rows:
        yield Point("battery_health", row.time, _battery_tags(row.site, row.battery), row.figures)


def of_health(now: float, counts: Mapping[str, int], backlog: int, lost: Mapping[str, int]) -> Iterator[Point]:
    yield Point("health", now, {}, {**counts, "backlog": backlog, "lost_points": sum(lost.values())})


def open_offers(plan: Plan) -> Iterator[tuple[str, float, float]]:
    """Market, block start and size. A closed block is left out, so its record stays as it was at the gate."""
    for product in plan.problem.products:
        offer_kw = plan.schedule.offer_kw[product.rules.name]
        for block in np.flatnonzero(product.open):
            yield product.rules.name, float(product.block_start[block]), float(offer_kw[block])


def _rows(columns: Mapping[str, np.ndarray]) -> list[dict[str, float]]:
    return [dict(zip(columns, row, strict=True)) for row in np.array(list(columns.values())).T.tolist()]


def _battery_tags(site: str, number: int) -> dict[str, str]:
    return {"site": site, "battery": str(number)}


def _total(values: np.ndarray) -> float | None:
    return None if np.isnan(values).all() else float(np.nansum(values))
