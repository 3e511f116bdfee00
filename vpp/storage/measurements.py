"""The measurements that the service records. Their names are public: docs/records.md lists them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict

import numpy as np

from vpp.control.state import FleetState
from vpp.model.fleet import Fleet
from vpp.model.obligations import Delivery, Obligations
from vpp.planning.plan import Plan
from vpp.storage.point import Point
from vpp.trading.book import Offer
from vpp_drivers.messages import Command, Reading


def of_reading(site: str, reading: Reading, aging_costs: Sequence[float | None]) -> Iterator[Point]:
    for number, (battery, aging_cost) in enumerate(zip(reading.batteries, aging_costs, strict=True)):
        fields = {
            "soc": battery.soc,
            "battery_kw": battery.battery_kw,
            "aging_cost": aging_cost,
            "charged_kwh": battery.charged_kwh,
            "discharged_kwh": battery.discharged_kwh,
        }
        yield Point("battery", reading.time, _battery_tags(site, number), fields)
    meter = {name: getattr(reading, name) for name in ("grid_kw", "pv_kw", "on_grid", "imported_kwh", "exported_kwh")}
    yield Point("site", reading.time, {"site": site}, meter)


def of_commands(now: float, commands: Mapping[str, Command]) -> Iterator[Point]:
    for site, command in commands.items():
        for number, battery in enumerate(command.batteries):
            fields: dict[str, float | None] = {"live": command.live(now)}
            if command.live(now):
                fields |= {name: getattr(battery, name) for name in ("min_kw", "max_kw", "regulation_kw", "reserve_kw")}
                fields["pv_limit_kw"] = command.pv_limit_kw
            yield Point("command", now, _battery_tags(site, number), fields)
        for load in command.loads:
            yield Point("load_command", now, {"site": site, "load": load.id}, {"kw": load.kw})


def of_fleet(fleet: Fleet, state: FleetState, aging_cost: float) -> Iterator[Point]:
    """Totals are over the sites that are reporting, and absent when none is."""
    capacity_kwh = fleet.batteries.capacity_kwh
    stored_kwh = _total(state.soc * capacity_kwh)
    fields = {
        "sites": len(fleet.sites),
        "sites_reporting": state.reporting.sum(),
        "sites_in_service": state.in_service.sum(),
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
        "battery_kw": plan.schedule.battery_kw.sum(axis=0),
        "grid_kw": plan.outcome.grid_kw[fleet.sites.in_service].sum(axis=0),
        "soc": plan.outcome.energy_kwh[rows, 1:].sum(axis=0) / fleet.batteries.capacity_kwh[rows].sum(),
    }
    for slot, start in enumerate(problem.slots.starts):
        yield Point("schedule", start, {}, {name: values[slot] for name, values in totals.items()})
    for market, start, offer_kw in open_offers(plan):
        yield Point("offer", start, {"market": market}, {"offer_kw": offer_kw})


def of_delivery(now: float, obligations: Obligations, delivery: Delivery) -> Iterator[Point]:
    for market, award_kw, share, delivered_kw, band_kw in (
        (
            "regulation",
            obligations.regulation_kw,
            obligations.signal,
            delivery.regulation_kw,
            delivery.regulation_band_kw,
        ),
        ("reserve", obligations.reserve_kw, obligations.call, delivery.reserve_kw, delivery.reserve_band_kw),
        ("balancing", obligations.balancing_kw, 1, delivery.balancing_kw, None),
    ):
        if award_kw:
            fields = {
                "award_kw": award_kw,
                "band_kw": band_kw,
                "requested_kw": share * award_kw,
                "delivered_kw": delivered_kw,
            }
            yield Point("delivery", now, {"market": market}, fields)


def of_blocks(offers: Sequence[Offer]) -> Iterator[Point]:
    for offer in offers:
        fields = {"offer_kw": offer.offer_kw, "award_kw": offer.award_kw} | (
            asdict(offer.result) if offer.result else {}
        )
        yield Point("block", offer.start, {"market": offer.market}, fields)


def of_health(now: float, counts: Mapping[str, int], backlog: int) -> Iterator[Point]:
    yield Point("health", now, {}, {**counts, "backlog": backlog})


def open_offers(plan: Plan) -> Iterator[tuple[str, float, float]]:
    """Market, block start and size. A closed block is left out, so its record stays as it was at the gate."""
    for product in plan.problem.products:
        offer_kw = plan.schedule.offer_kw[product.rules.name]
        for block in np.flatnonzero(product.open):
            yield product.rules.name, float(product.block_start[block]), float(offer_kw[block])


def _battery_tags(site: str, number: int) -> dict[str, str]:
    return {"site": site, "battery": str(number)}


def _total(values: np.ndarray) -> float | None:
    return None if np.isnan(values).all() else float(np.nansum(values))
