"""The rules of a real home's equipment and of its owner's permissions, each with the amounts by which it is broken."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from vpp.planning.problem import Problem

Rules = Iterator[tuple[str, np.ndarray]]


@dataclass(frozen=True)
class SitePowers:
    """[site, slot], summed over each site's batteries."""

    battery_kw: np.ndarray
    up_kw: np.ndarray  # what its bands may add
    down_kw: np.ndarray  # what they may take away
    curtailed_kw: np.ndarray
    grid_kw: np.ndarray


def own_cut_kw(problem: Problem, battery_kw: np.ndarray | float) -> np.ndarray | float:
    """[site, slot]: the PV that an inverter cuts by itself, at its rating or at an export limit that it holds."""
    sites, pv_kw = problem.fleet.sites, problem.pv_kw
    if not sites.cuts_pv.any():
        return 0.0
    over_rating_kw = sites.inverter_pv_share[:, None] * pv_kw + battery_kw - sites.inverter_limit_kw[:, None]
    held_kw = np.where(sites.curtails_at_export_limit, sites.export_limit_kw, np.inf)[:, None]
    over_limit_kw = pv_kw + battery_kw - problem.load_kw - held_kw
    return np.clip(np.maximum(over_rating_kw, over_limit_kw), 0, np.maximum(pv_kw, 0))


def of_pv(problem: Problem, site: SitePowers) -> Rules:
    cut_kw, export_limit_kw = own_cut_kw(problem, site.battery_kw), problem.fleet.sites.export_limit_kw[:, None]
    yield "curtailment is negative", -site.curtailed_kw
    yield "curtailment exceeds what can be curtailed", site.curtailed_kw - np.maximum(problem.curtailable_kw, cut_kw)
    displaced_kw = np.maximum(site.battery_kw - problem.net_load_kw - export_limit_kw, cut_kw)
    yield "a discharge takes the place of PV", np.minimum(np.minimum(site.battery_kw, site.curtailed_kw), displaced_kw)
    if problem.fleet.sites.cuts_pv.any():
        yield "PV is counted that the inverter cuts", cut_kw - site.curtailed_kw


def of_inverter(problem: Problem, site: SitePowers) -> Rules:
    sites, pv_kw = problem.fleet.sites, problem.pv_kw
    if np.isinf(np.minimum(sites.inverter_limit_kw, sites.inverter_input_limit_kw)).all():
        return
    own_pv_kw = sites.inverter_pv_share[:, None] * pv_kw
    least_pv_kw = np.maximum(own_pv_kw - site.curtailed_kw, np.minimum(own_pv_kw, 0))
    yield "inverter_limit_kw is exceeded", least_pv_kw + site.battery_kw + site.up_kw - sites.inverter_limit_kw[:, None]
    most_pv_kw = np.maximum(np.minimum(own_pv_kw, pv_kw - site.curtailed_kw), 0)
    drawn_kw = site.down_kw - site.battery_kw - most_pv_kw
    yield "inverter_input_limit_kw is exceeded", drawn_kw - sites.inverter_input_limit_kw[:, None]


def of_permissions(problem: Problem, site: SitePowers) -> Rules:
    sites, net_kw = problem.fleet.sites, problem.net_load_kw
    if not sites.may_charge_from_grid.all():
        bought_kw = site.down_kw - site.battery_kw - np.maximum(-net_kw - site.curtailed_kw, 0)
        yield "it charges from the grid", bought_kw * ~sites.may_charge_from_grid[:, None]
    if not sites.may_export_from_battery.all():
        sold_kw = site.battery_kw + site.up_kw - np.maximum(net_kw, 0)
        yield "it exports from the battery", sold_kw * ~sites.may_export_from_battery[:, None]
    if (unbacked_kw := problem.unbacked_kw) is not None:
        fed_kw = np.minimum(site.battery_kw - np.maximum(net_kw - unbacked_kw, 0), unbacked_kw)
        yield "the battery feeds a load that may not use it", fed_kw
    if problem.held is not None:
        yield "it leaves the power that is fixed for it", (np.abs(site.battery_kw) + site.up_kw) * problem.held
    if problem.solar is not None:
        yield "it exports more than its PV has made", _unearned_kw(problem, site) * sites.export_only_solar[:, None]


def _unearned_kw(problem: Problem, site: SitePowers) -> np.ndarray:
    """The export, with its bands called in full, beyond the day's credit."""
    assert problem.solar is not None
    made_kw = np.maximum(problem.pv_kw, 0) - site.curtailed_kw - np.minimum(problem.load_kw, 0)
    day, credit_kw = problem.solar.day, problem.solar.unsold_kwh / problem.slots.step_h
    unearned_kw = np.empty_like(made_kw)
    for slot in range(len(day)):
        credit_kw = made_kw[:, slot] + (credit_kw if slot == 0 or day[slot] == day[slot - 1] else 0)
        unearned_kw[:, slot] = site.up_kw[:, slot] - site.grid_kw[:, slot] - credit_kw
        credit_kw = credit_kw + np.minimum(site.grid_kw[:, slot], 0)
    return unearned_kw


def of_taper(problem: Problem, energy_kwh: np.ndarray) -> Rules:
    """Adds up the time that each part of a slot's charging takes at the power that is allowed there."""
    batteries = problem.fleet.batteries
    if not batteries.tapers.any():
        return
    count, before_kwh, after_kwh = len(batteries), energy_kwh[:, :-1], energy_kwh[:, 1:]
    knees_kwh = batteries.capacity_kwh[:, None] * np.column_stack(
        [np.zeros(count), batteries.taper_soc, np.ones(count)]
    )
    allowed_kw, hours = batteries.max_charge_kw, np.zeros(before_kwh.shape)
    for step, step_kw in enumerate([allowed_kw, *batteries.taper_kw.T]):
        allowed_kw = np.minimum(allowed_kw, step_kw)
        stored_kw = allowed_kw * batteries.charge_efficiency - batteries.running_loss_kw
        low_kwh, high_kwh = knees_kwh[:, step, None], knees_kwh[:, step + 1, None]
        passed_kwh = np.maximum(np.minimum(after_kwh, high_kwh) - np.maximum(before_kwh, low_kwh), 0)
        hours += passed_kwh / np.maximum(stored_kw, 1e-4 * batteries.capacity_kwh)[:, None]
    too_fast = 1 - problem.slots.step_h / np.maximum(hours, problem.slots.step_h)
    yield "the taper is exceeded", too_fast * allowed_kw[:, None] * batteries.tapers[:, None]
