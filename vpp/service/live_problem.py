"""Builds the live fleet's problem from its readings, a forecast and the prices that there are."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from vpp.control.state import FleetState
from vpp.faults import FaultLog
from vpp.forecast.demand import Forecast
from vpp.model.fleet import Fleet
from vpp.planning.portfolio import Portfolio, Standing
from vpp.planning.problem import Problem, Uncertainty
from vpp.series.slots import Slots


def live_problem(
    portfolio: Portfolio,
    state: FleetState,
    foresee: Callable[[Slots], Forecast],
    faults: FaultLog,
    standing: Standing,
) -> Problem | None:
    """The horizon ends where the prices do, and a site with none is left out. None if that leaves nothing to plan."""
    now, batteries = state.time, portfolio.fleet.batteries
    slots = portfolio.horizon(portfolio.slot_start(now))
    priced = portfolio.priced_slots(slots, now)
    in_service = state.plannable & (priced > 0)
    if gaps := portfolio.price_gaps(slots, now):
        what = "planning on what there is" if in_service.any() else "nothing can be planned"
        faults.report("missing_prices", None, "; ".join([*(f"{gap.place}: {gap.problem}" for gap in gaps[:5]), what]))
    if not in_service.any():
        return None

    slots = replace(slots, count=int(priced[in_service].min()))
    forecast = foresee(slots)
    load_kw, pv_kw = (kw * state.on_grid[:, None] for kw in (forecast.load_kw, forecast.pv_kw))
    soc = np.where(in_service[batteries.site], state.soc, batteries.min_soc)
    # An owner's higher reserve is kept, but whether to buy energy to reach it is left to the owner's device.
    min_soc = np.fmax(batteries.min_soc, np.minimum(state.reserve_soc, np.minimum(soc, batteries.max_soc)))
    min_soc = np.maximum(min_soc, state.floor_soc * in_service[batteries.site])
    if np.any(state.barred) or (min_soc > batteries.min_soc).any():
        changes = replace(batteries, min_soc=min_soc), portfolio.fleet.sites.without(state.barred)
        portfolio = replace(portfolio, fleet=Fleet(*changes, portfolio.fleet.feeders))
    problem = portfolio.problem(slots, now, soc, load_kw, pv_kw, in_service, standing, state.needed_kwh)
    return replace(problem, uncertainty=Uncertainty(forecast.spread_kw, portfolio.offer_confidence))
