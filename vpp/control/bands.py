"""Turns one slot of a plan into bands, within which each site follows its meter."""

import numpy as np

from vpp.fleet import Fleet
from vpp.planning.plan import Plan
from vpp_drivers.law import Bands

NEGLIGIBLE_KW = 1e-3
_TIE = 1e-4  # of the largest price; wider than the solvers' own tie-break


def planned_bands(fleet: Fleet, plan: Plan, slot: int) -> Bands:
    """A battery may cover load, or store surplus, up to the power at which that stops paying for its aging.

    Where the plan trades with the grid it does at least that much. The planned power is always inside the band.
    """
    problem, batteries, site = plan.problem, fleet.batteries, fleet.batteries.site
    tariff, tie = fleet.sites.tariff[site], _TIE * problem.price_scale
    worth = plan.solution.worth_per_kwh[:, slot]
    export_price = problem.tariff_export_price[tariff, slot]
    surplus_price = np.where(fleet.sites.pv_curtailable[site], np.maximum(export_price, 0), export_price)
    covering_margin = problem.tariff_import_price[tariff, slot] - worth / batteries.discharge_efficiency
    storing_margin = worth * batteries.charge_efficiency - surplus_price

    regulation_kw, reserve_kw = _awarded_kw(plan, "regulation", slot), _awarded_kw(plan, "reserve", slot)
    highest_kw, lowest_kw = _room_beside_bands(fleet, plan, slot, regulation_kw, reserve_kw)
    power_kw, grid_kw = plan.schedule.battery_kw[:, slot], plan.outcome.grid_kw[site, slot]
    max_kw = np.maximum(np.minimum(batteries.aging.power_paid_for_kw(covering_margin + tie), highest_kw), power_kw)
    min_kw = np.minimum(np.maximum(-batteries.aging.power_paid_for_kw(storing_margin + tie), lowest_kw), power_kw)
    max_kw = np.where((power_kw < -NEGLIGIBLE_KW) & (grid_kw > NEGLIGIBLE_KW), power_kw, max_kw)
    min_kw = np.where((power_kw > NEGLIGIBLE_KW) & (grid_kw < -NEGLIGIBLE_KW), power_kw, min_kw)

    planned = problem.fleet.sites.in_service[site]
    free = meter_following_bands(fleet)
    return _bands(
        fleet, np.where(planned, min_kw, free.min_kw), np.where(planned, max_kw, free.max_kw), regulation_kw, reserve_kw
    )


def meter_following_bands(fleet: Fleet) -> Bands:
    """Self-consumption within the site's limits, for a site that no plan covers yet."""
    batteries, none_kw = fleet.batteries, np.zeros(len(fleet.batteries))
    return _bands(fleet, -batteries.max_charge_kw, batteries.max_discharge_kw, none_kw, none_kw)


def _bands(
    fleet: Fleet, min_kw: np.ndarray, max_kw: np.ndarray, regulation_kw: np.ndarray, reserve_kw: np.ndarray
) -> Bands:
    sites = fleet.sites
    meter = np.zeros(len(sites)), sites.import_limit_kw, sites.export_limit_kw
    return Bands(fleet.batteries.site, min_kw, max_kw, regulation_kw, reserve_kw, *meter)


def _awarded_kw(plan: Plan, name: str, slot: int) -> np.ndarray:
    """A band is commanded only against an award, whatever the plan hopes to sell."""
    awarded = any(p.rules.name == name and not p.open[p.block[slot]] for p in plan.problem.products)
    return plan.band_kw(name)[:, slot] * awarded


def _room_beside_bands(
    fleet: Fleet, plan: Plan, slot: int, regulation_kw: np.ndarray, reserve_kw: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The highest and lowest base power that, held for the slot, leave the bands their power and their energy."""
    batteries, dt = fleet.batteries, plan.problem.slots.step_h
    backing_h = {product.rules.name: product.rules.backing_h for product in plan.problem.products}
    down_kwh = regulation_kw * backing_h.get("regulation", 0)
    up_kwh = down_kwh + reserve_kw * backing_h.get("reserve", 0)
    energy_kwh = plan.outcome.energy_kwh[:, slot]
    spare_out_kw = ((energy_kwh - batteries.floor_kwh) * batteries.discharge_efficiency - up_kwh) / dt
    spare_in_kw = ((batteries.ceiling_kwh - energy_kwh) / batteries.charge_efficiency - down_kwh) / dt
    return (
        np.minimum(batteries.max_discharge_kw - regulation_kw - reserve_kw, np.where(up_kwh > 0, spare_out_kw, np.inf)),
        -np.minimum(batteries.max_charge_kw - regulation_kw, np.where(down_kwh > 0, spare_in_kw, np.inf)),
    )
