"""The terms of a real home's equipment and of its owner's permissions: one function for each."""

import cvxpy as cp
import numpy as np
from scipy import sparse

from vpp.model.battery import filling_kw, fullest_kwh
from vpp.model.fleet import membership
from vpp.model.inverter import inverter_room_kw
from vpp.planning.loads.starts import Starts
from vpp.planning.milp.either_or import CHEAT_KW, EitherOr
from vpp.planning.milp.family import Family, where_finite
from vpp.planning.milp.variables import Variables, bounded
from vpp.planning.problem import Problem

_LEAST_RUNNING_KW = 1e-3  # or a battery could burn its running loss while it stands still


def envelope(x: Variables, problem: Problem) -> Family:
    """Each site's batteries stay within the bounds that hold whatever PV is cut."""
    bounds = x.bounds.envelope
    limits = (
        (x.site_power_kw(problem), bounds.most_base_kw),
        (x.most_out_kw(problem), bounds.most_out_kw),
        (x.most_in_kw(problem), bounds.most_in_kw),
    )
    return Family([constraint for limit in limits for constraint in where_finite(*limit)])


def inverter(x: Variables, problem: Problem) -> Family:
    """share * pv - q + p + up <= inverter_limit, and -(pv - q + p) + down <= inverter_input_limit"""
    sites, pv_kw = problem.fleet.sites, problem.pv_kw
    intake_kw = sites.inverter_input_limit_kw[:, None] + np.maximum(pv_kw, 0)
    output = where_finite(x.most_out_kw(problem) - x.curtailed_kw, inverter_room_kw(sites, pv_kw))
    return Family([*output, *where_finite(x.most_in_kw(problem) + x.curtailed_kw, intake_kw)])


def own_cuts(x: Variables, problem: Problem) -> Family:
    """An inverter that takes no command cuts PV only as far as the tighter of its two limits needs."""
    sites, resting_cut_kw = problem.fleet.sites, problem.resting_kw - problem.net_load_kw
    applies = (resting_cut_kw > 0) & ~sites.pv_curtailable[:, None]
    if not applies.any():
        return Family()
    clipped_kw = -inverter_room_kw(sites, problem.pv_kw)
    at_export_limit = resting_cut_kw > clipped_kw + CHEAT_KW
    # A flexible load may change which limit is the tighter. The batteries are planned again once it is scheduled.
    applies &= ~(at_export_limit & (clipped_kw > 0) & (x.bounds.flexible_kw > 0))
    taken_kw = cp.multiply(at_export_limit, x.flexible_kw(problem)) - x.site_power_kw(problem)
    widest_kw = problem.fleet.by_site @ x.bounds.charge_kw + x.bounds.flexible_kw
    rule = EitherOr(
        *(x.curtailed_kw, resting_cut_kw, x.curtailed_kw + taken_kw - resting_cut_kw, widest_kw),
        applies=applies,
        first_at_rest=resting_cut_kw + problem.fleet.by_site @ x.bounds.returning_kw > 0,
    )
    return Family(rules=[rule])


def charging_from_pv_only(x: Variables, problem: Problem) -> Family:
    """c <= max(pv - q - load - f, 0): the batteries take nothing, or the site imports nothing."""
    barred, most_in_kw = ~problem.fleet.sites.may_charge_from_grid[:, None], x.bounds.envelope.most_in_kw
    if not (applies := barred & (most_in_kw > 0)).any():
        return Family()
    beyond_kw = x.most_in_kw(problem) + problem.net_load_kw + x.curtailed_kw + x.flexible_kw(problem)
    rule = EitherOr(
        *(x.most_in_kw(problem), most_in_kw, beyond_kw, x.bounds.cut_kw + x.bounds.flexible_kw),
        applies=applies,
        first_at_rest=applies,
    )
    return Family(rules=[rule])


def covering_load_only(x: Variables, problem: Problem) -> Family:
    """p <= max(load + f - pv, 0). With no flexible load that is a bound of the envelope."""
    barred, net_kw = ~problem.fleet.sites.may_export_from_battery[:, None], problem.net_load_kw
    if not (applies := barred & (x.bounds.flexible_kw > 0)).any():
        return Family()
    beyond_kw = x.most_out_kw(problem) - x.flexible_kw(problem)
    rule = EitherOr(
        *(x.most_out_kw(problem), x.bounds.envelope.most_out_kw, beyond_kw - net_kw, np.maximum(-net_kw, 0)),
        applies=applies & (net_kw < 0),
        first_at_rest=np.zeros_like(applies),
    )
    return Family(where_finite(beyond_kw, np.where(applies, np.maximum(net_kw, 0), np.inf)), [rule])


def least_load_power(x: Variables, problem: Problem) -> Family:
    """A load is off, or draws at least its least power."""
    if problem.needs is None or not (cells := problem.needs.cells).least_kw.any():
        return Family()
    applies = cells.least_kw > 0
    sides = x.cell_kw, cells.most_kw, cells.least_kw - x.cell_kw, cells.least_kw
    return Family(rules=[EitherOr(*sides, applies, first_at_rest=np.zeros_like(applies))])


def unbroken_runs(x: Variables, problem: Problem) -> Family:
    """An unbroken load takes at most one of its starts, and draws just the run that follows from it."""
    if (needs := problem.needs) is None or not needs.unbroken.any():
        return Family()
    starts, own = Starts.of(needs), np.flatnonzero(needs.unbroken[needs.cells.need])
    if not len(starts):
        return Family([x.cell_kw[own] == 0])
    row, cell, kw = starts.runs(needs.cells.most_kw)
    run_kw = sparse.csr_array((kw, (cell, row)), shape=(len(needs.cells), len(starts)))
    taken, whole_kw = bounded(0, np.ones(len(starts))), np.maximum(np.bincount(row, kw), 1)
    sides = cp.multiply(whole_kw, taken), whole_kw, cp.multiply(whole_kw, 1 - taken), whole_kw
    rule = EitherOr(*sides, np.ones(len(starts), dtype=bool), first_at_rest=np.zeros(len(starts), dtype=bool))
    return Family([x.cell_kw[own] == run_kw[own] @ taken, membership(starts.need, len(needs)) @ taken <= 1], [rule])


def loads_without_battery(x: Variables, problem: Problem) -> Family:
    """While such a load runs, p <= max(load - pv, 0), where the load is that of the rest of the house."""
    if (needs := problem.needs) is None or needs.loads.may_use_battery[needs.cells.load].all():
        return Family()
    cells, backed = needs.cells, needs.loads.may_use_battery[needs.cells.load]
    at, rated_kw = (cells.site, cells.slot), problem.fleet.by_site @ x.bounds.discharge_kw
    beyond_kw = x.site_power_kw(problem) - np.maximum(problem.net_load_kw, 0)
    beyond_kw -= cp.multiply(problem.net_load_kw >= 0, x.flexible_kw(problem, backed))
    rule = EitherOr(x.cell_kw, cells.most_kw, beyond_kw[at], rated_kw[at], ~backed, np.zeros_like(backed))
    return Family(rules=[rule])


def running_loss(x: Variables, problem: Problem) -> Family:
    """A battery runs, and then bears its whole loss, or it rests."""
    if x.running is None:
        return Family()
    batteries = problem.fleet.batteries
    rows = np.flatnonzero(batteries.running_loss_kw)
    running, rated_kw = x.running[rows], np.maximum(batteries.rated_kw[rows, None], 1) * np.ones(len(problem.slots))
    charge_share, discharge_share = (
        cp.multiply(1 / np.maximum(most_kw[rows, None], CHEAT_KW), power_kw[rows])
        for power_kw, most_kw in ((x.charge_kw, batteries.max_charge_kw), (x.discharge_kw, batteries.max_discharge_kw))
    )
    rule = EitherOr(
        *(cp.multiply(rated_kw, running), rated_kw, cp.multiply(rated_kw, 1 - running), rated_kw),
        applies=np.ones(running.shape, dtype=bool),
        first_at_rest=x.bounds.returning_kw[rows] != 0,
    )
    moves = (x.charge_kw + x.discharge_kw)[rows] >= _LEAST_RUNNING_KW * running
    return Family([charge_share + discharge_share <= running, moves], [rule])


def taper(x: Variables, problem: Problem) -> Family:
    """T(e') - T(e) <= dt, where T(e) is the least time to charge to e. Each step adds time for the energy above it."""
    if not len(rows := np.flatnonzero(problem.fleet.batteries.tapers)):
        return Family()
    batteries, energy_kwh, dt = problem.fleet.batteries[rows], x.energy_kwh[rows], problem.slots.step_h
    lowest_kwh, highest_kwh = x.bounds.floor_kwh[rows], x.bounds.ceiling_kwh[rows]
    rate_kw, family = filling_kw(batteries), Family()

    def too_fast() -> np.ndarray:
        reach_kwh = np.column_stack([fullest_kwh(batteries, kwh, dt) for kwh in energy_kwh.value.T[:-1]])
        gained = energy_kwh.value[:, 1:] > np.maximum(reach_kwh, energy_kwh.value[:, :-1]) + CHEAT_KW
        return np.column_stack([gained, np.zeros(len(rows), dtype=bool)])

    slowed_kwh = energy_kwh  # T, in kWh at the untapered rate
    for step, soc in enumerate(batteries.taper_soc.T):
        knee_kwh = (soc * batteries.capacity_kwh)[:, None]
        over_kwh, under_kwh = np.maximum(highest_kwh - knee_kwh, 0), np.maximum(knee_kwh - lowest_kwh, 0)
        above_kwh = bounded(0, over_kwh)
        slowed_kwh += cp.multiply(
            (rate_kw[:, 0] * (1 / rate_kw[:, step + 1] - 1 / rate_kw[:, step]))[:, None], above_kwh
        )
        lacking_kwh = above_kwh - (energy_kwh - knee_kwh)
        hull = cp.multiply(under_kwh, above_kwh) + cp.multiply(over_kwh, lacking_kwh) <= over_kwh * under_kwh
        family.constraints.extend([lacking_kwh >= 0, hull])
        resting = x.bounds.resting_kwh[rows] > knee_kwh
        sides, loses = (above_kwh, over_kwh, lacking_kwh, under_kwh), batteries.running_loss_kw[:, None] > 0
        family.rules.append(EitherOr(*sides, over_kwh > 0, resting, certain=loses, harms=too_fast))
    family.constraints.append((slowed_kwh[:, 1:] - slowed_kwh[:, :-1]) / dt <= rate_kw[:, :1])
    return family


def bands_below_taper(x: Variables, problem: Problem) -> Family:
    """A band that may charge a battery has its room below the taper, where the battery takes its full power."""
    batteries = problem.fleet.batteries
    if not len(rows := np.flatnonzero(batteries.tapers)) or not any(p.rules.two_way for p in problem.products):
        return Family()
    stored_kwh = cp.multiply(batteries.charge_efficiency[:, None], x.bands(downward=True, as_energy=True))
    knee_kwh, band_kw = batteries.untapered_kwh[rows, None], x.bands(downward=True)[rows]
    widest_kw = (x.bounds.charge_kw + x.bounds.discharge_kw)[rows]
    rules = [
        EitherOr(
            first=band_kw,
            most_first=widest_kw,
            second=(x.energy_kwh[edge] + stored_kwh)[rows] - knee_kwh,
            most_second=x.bounds.ceiling_kwh[edge][rows] - knee_kwh,
            applies=widest_kw > 0,
            first_at_rest=np.zeros(widest_kw.shape, dtype=bool),
            rounds_down=True,
        )
        for edge in (np.s_[:, :-1], np.s_[:, 1:])
    ]
    return Family(rules=rules)
