"""Turns one slot of a plan into bands, within which each site follows its meter."""

from dataclasses import replace

import numpy as np

from vpp.model.fleet import Fleet
from vpp.planning.plan import Plan
from vpp_drivers.law import Bands

NEGLIGIBLE_KW = 1e-3
_TIE = 1e-4  # of the largest price; wider than the solvers' own tie-break


def planned_bands(fleet: Fleet, plan: Plan, slot: int) -> Bands:
    """A battery may cover load, or store surplus, up to the power at which that stops paying for its aging.

    Where the plan trades with the grid it does at least that much. The planned power is always inside the band. The
    service bands are only the plan's wish: the `Allocator` fits them to the awards. In the first slot, a band that was
    valued over the forecast's quantiles takes the place of all this.
    """
    problem, batteries, site = plan.problem, fleet.batteries, fleet.batteries.site
    tariff, tie = fleet.sites.tariff[site], _TIE * problem.price_scale
    worth = plan.solution.worth_per_kwh[:, slot]
    export_price = problem.tariff_export_price[tariff, slot]
    surplus_price = np.where(fleet.sites.pv_curtailable[site], np.maximum(export_price, 0), export_price)
    covering_margin = problem.tariff_import_price[tariff, slot] - worth / batteries.discharge_efficiency
    storing_margin = worth * batteries.charge_efficiency - surplus_price
    if problem.energy_price is not None:
        traded = problem.energy_price[slot] * fleet.sites.enrolled_in("energy")[site]
        covering_margin, storing_margin = covering_margin + traded, storing_margin - traded

    regulation_kw, reserve_kw = plan.band_kw("regulation")[:, slot], plan.band_kw("reserve")[:, slot]
    highest_kw, lowest_kw = batteries.max_discharge_kw, -batteries.max_charge_kw
    power_kw, grid_kw = plan.schedule.battery_kw[:, slot], plan.outcome.grid_kw[site, slot]
    max_kw = np.maximum(np.minimum(batteries.aging.power_paid_for_kw(covering_margin + tie), highest_kw), power_kw)
    min_kw = np.minimum(np.maximum(-batteries.aging.power_paid_for_kw(storing_margin + tie), lowest_kw), power_kw)
    max_kw = np.where((power_kw < -NEGLIGIBLE_KW) & (grid_kw > NEGLIGIBLE_KW), power_kw, max_kw)
    min_kw = np.where((power_kw > NEGLIGIBLE_KW) & (grid_kw < -NEGLIGIBLE_KW), power_kw, min_kw)

    if plan.setpoints:
        min_kw = max_kw = power_kw
    elif slot == 0 and plan.first_bands_kw is not None:
        min_kw, max_kw = np.where(np.isnan(plan.first_bands_kw.T), (min_kw, max_kw), plan.first_bands_kw.T)

    planned = problem.fleet.sites.in_service[site]
    free = meter_following_bands(fleet)
    min_kw, max_kw = np.where(planned, min_kw, free.min_kw), np.where(planned, max_kw, free.max_kw)
    bands = _bands(fleet, min_kw, max_kw, regulation_kw, reserve_kw)
    if (peak := problem.peak) is None:
        return bands
    # A peak is a mean over the interval, so regulation may swing round it.
    cap_kw = np.maximum(peak.so_far_kw, plan.outcome.grid_kw.max(axis=1)) + fleet.by_site @ regulation_kw
    return replace(
        bands, import_limit_kw=np.minimum(bands.import_limit_kw, np.where(peak.price_per_kw > 0, cap_kw, np.inf))
    )


def overridden(fleet: Fleet, bands: Bands, override_kw: np.ndarray | float) -> Bands:
    """A site's batteries share a fixed power by their ratings. It is NaN at the other sites."""
    if np.isnan(override_kw).all():
        return bands
    batteries, site_kw = fleet.batteries, np.asarray(override_kw)[bands.site]
    rated_kw = np.where(site_kw > 0, batteries.max_discharge_kw, batteries.max_charge_kw)
    own_kw = site_kw * rated_kw / np.maximum(fleet.by_site @ rated_kw, NEGLIGIBLE_KW)[bands.site]
    min_kw, max_kw = np.where(np.isnan(own_kw), (bands.min_kw, bands.max_kw), own_kw)
    return replace(bands, min_kw=min_kw, max_kw=max_kw)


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
