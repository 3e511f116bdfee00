"""Turns one slot of a plan into bands, within which each site follows its meter."""

import numpy as np

from vpp.control.ranges import NEGLIGIBLE_KW
from vpp.control.spare_energy import spare_kw
from vpp.model.allowances import IMPORTED
from vpp.model.battery import charge_limit_kw, fullest_kwh
from vpp.model.fleet import Fleet
from vpp.planning.plan import Plan

_TIE = 1e-4  # of the largest price; wider than the solvers' own tie-break
_AT_END_KWH = 1e-6
_NEARLY_ALL = 0.95


def planned_band_kw(fleet: Fleet, plan: Plan, slot: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns each battery's lowest and highest base power. Those of a site that the plan leaves out are its ratings.

    A battery may cover load, or store surplus, up to the power at which that stops paying for its aging. Where the plan
    trades with the grid it does at least that much. The planned power is always inside the band. In the first slot, a
    band that was valued over the forecast's quantiles takes the place of all this.
    """
    problem, batteries, site = plan.problem, fleet.batteries, fleet.batteries.site
    tie, (covering_margin, storing_margin) = _TIE * problem.price_scale, _margins(fleet, plan, slot)
    highest_kw, lowest_kw = batteries.max_discharge_kw, -batteries.max_charge_kw
    power_kw, grid_kw = plan.schedule.battery_kw[:, slot], plan.outcome.grid_kw[site, slot]
    max_kw = np.maximum(np.minimum(batteries.aging.power_paid_for_kw(covering_margin + tie), highest_kw), power_kw)
    min_kw = np.minimum(np.maximum(-batteries.aging.power_paid_for_kw(storing_margin + tie), lowest_kw), power_kw)
    max_kw = np.where((power_kw < -NEGLIGIBLE_KW) & (grid_kw > NEGLIGIBLE_KW), power_kw, max_kw)
    min_kw = np.where((power_kw > NEGLIGIBLE_KW) & (grid_kw < -NEGLIGIBLE_KW), power_kw, min_kw)

    # At an end of its window, a battery's worth is only a bound. So a move that the plan declined there is no tie.
    stays = np.abs(power_kw) <= NEGLIGIBLE_KW
    energy_kwh, planned_batteries = plan.outcome.energy_kwh[:, slot], problem.fleet.batteries
    declines_surplus = stays & (grid_kw < -NEGLIGIBLE_KW) & (energy_kwh <= planned_batteries.floor_kwh + _AT_END_KWH)
    declines_load = stays & (grid_kw > NEGLIGIBLE_KW) & (energy_kwh >= planned_batteries.ceiling_kwh - _AT_END_KWH)
    min_kw, max_kw = np.where(declines_surplus, power_kw, min_kw), np.where(declines_load, power_kw, max_kw)

    if plan.setpoints:
        min_kw = max_kw = power_kw
    elif slot == 0 and plan.first_bands_kw is not None:
        min_kw, max_kw = np.where(np.isnan(plan.first_bands_kw.T), (min_kw, max_kw), plan.first_bands_kw.T)
    max_kw = np.minimum(max_kw, np.maximum(spare_kw(plan, slot), power_kw))
    if batteries.taper_soc.size:
        min_kw, max_kw = _racing_the_taper_kw(plan, slot, min_kw, max_kw)

    planned = problem.fleet.sites.in_service[site]
    return np.where(planned, min_kw, lowest_kw), np.where(planned, max_kw, highest_kw)


def _racing_the_taper_kw(plan: Plan, slot: int, min_kw: np.ndarray, max_kw: np.ndarray) -> np.ndarray:
    """Where a taper begins within the slot, the planned mean is reached only by charging faster before it."""
    batteries, power_kw = plan.problem.fleet.batteries, plan.schedule.battery_kw[:, slot]
    start_kwh, end_kwh = plan.outcome.energy_kwh[:, slot : slot + 2].T
    slows = -power_kw > charge_limit_kw(batteries, end_kwh / batteries.capacity_kwh) + NEGLIGIBLE_KW
    most_kwh = fullest_kwh(batteries, start_kwh, plan.problem.slots.step_h) - start_kwh
    races = slows & (end_kwh - start_kwh >= _NEARLY_ALL * most_kwh)
    return np.where([races, races & (max_kw < -NEGLIGIBLE_KW)], -batteries.max_charge_kw, (min_kw, max_kw))


def least_powers_kw(fleet: Fleet, plan: Plan, slot: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns the least discharge and the least charge that pay for each battery's running loss, or that are planned.

    least = worth * running_loss / (margin - aging)
    """
    batteries, power_kw = fleet.batteries, plan.schedule.battery_kw[:, slot]
    lost_per_h = np.maximum(plan.solution.worth_per_kwh[:, slot], 0) * batteries.running_loss_kw
    lost_per_h = lost_per_h * plan.problem.fleet.sites.in_service[batteries.site]

    def least_kw(margin: np.ndarray, planned_kw: np.ndarray) -> np.ndarray:
        gain = margin - batteries.aging.cost_per_kwh[:, 0]
        # With no gain at all, the band itself says whether it may run.
        paying_kw = np.divide(lost_per_h, gain, out=np.zeros(len(gain)), where=gain > _TIE * plan.problem.price_scale)
        return np.minimum(paying_kw, np.where(planned_kw > NEGLIGIBLE_KW, planned_kw, np.inf))

    covering, storing = _margins(fleet, plan, slot)
    return least_kw(covering, power_kw), least_kw(storing, -power_kw)


def stores_spill(fleet: Fleet, plan: Plan, slot: int) -> np.ndarray:
    """[site]: it pays to store PV that a limit would otherwise cut, and that therefore costs nothing."""
    batteries, sites = fleet.batteries, plan.problem.fleet.sites
    margin = _margins(fleet, plan, slot)[1] + _surplus_price(fleet, prices_in(plan, slot)[1])[batteries.site]
    pays = margin + _TIE * plan.problem.price_scale >= batteries.aging.cost_per_kwh[:, 0]
    return (fleet.by_site @ (pays | (plan.schedule.battery_kw[:, slot] < -NEGLIGIBLE_KW)) > 0) | ~sites.in_service


def prices_in(plan: Plan, slot: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns each site's import and export price. An allowance's price holds if it covers the slot's planned flow."""
    problem, tariff = plan.problem, plan.problem.fleet.sites.tariff
    import_price, export_price = problem.tariff_import_price[tariff, slot], problem.tariff_export_price[tariff, slot]
    for allowances in problem.allowances:
        flow_kwh = problem.slots.step_h * allowances.flow(plan.outcome.grid_kw)
        left_kwh, margin_kwh = allowances.left_kwh(flow_kwh)[:, slot], NEGLIGIBLE_KW * problem.slots.step_h
        covers = left_kwh > np.maximum(flow_kwh[:, slot] - margin_kwh, margin_kwh)
        if allowances.sign == IMPORTED:
            import_price = import_price - allowances.gain_per_kwh[:, slot] * covers
        else:
            export_price = export_price + allowances.gain_per_kwh[:, slot] * covers
    return import_price, export_price


def _surplus_price(fleet: Fleet, export_price: np.ndarray) -> np.ndarray:
    return np.where(fleet.sites.pv_curtailable, np.maximum(export_price, 0), export_price)


def _margins(fleet: Fleet, plan: Plan, slot: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns what each battery gains, before its aging, by a kWh that covers load and by one of surplus stored."""
    problem, batteries, site = plan.problem, fleet.batteries, fleet.batteries.site
    worth = plan.solution.worth_per_kwh[:, slot]
    import_price, export_price = prices_in(plan, slot)
    covering = import_price[site] - worth / batteries.discharge_efficiency
    storing = worth * batteries.charge_efficiency - _surplus_price(fleet, export_price)[site]
    if problem.energy_price is not None:
        held = plan.solution.nomination_price
        traded = (problem.traded_price[slot] + (0 if held is None else held[slot])) * problem.trading[site]
        covering, storing = covering + traded, storing - traded
    if problem.usage_price is not None:
        covering = covering - (problem.usage_price[:, slot] * ~problem.covers_freely[:, slot])[site]
    for keeping in problem.keeping:
        covering, storing = covering - keeping.spending_price[:, slot], storing - keeping.charging_price[:, slot]
    return covering, storing


def peak_cap_kw(plan: Plan, slot: int) -> np.ndarray:
    """Returns the import above which each site would pay for a higher peak than planned. It is infinite if none."""
    fleet, peak = plan.problem.fleet, plan.problem.peak
    if peak is None:
        return np.full(len(fleet.sites), np.inf)
    cap_kw = peak.cap_kw(plan.outcome.grid_kw)[:, slot]
    # A peak is a mean over the interval, so a signal may swing round it.
    swing_kw = fleet.by_site @ plan.headroom(slice(slot, slot + 1)).down_kw[:, 0]
    return np.where(fleet.sites.in_service, cap_kw + swing_kw, np.inf)
