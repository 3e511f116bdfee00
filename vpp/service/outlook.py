"""Builds the live fleet's problem from its readings, its history and the prices that there are."""

import logging
from dataclasses import replace

import numpy as np

from vpp.config.settings import Settings
from vpp.control.state import FleetState
from vpp.forecast.demand import DemandForecaster, DemandHistory
from vpp.forecast.typical_day import bins_before
from vpp.markets.book import Standing
from vpp.planning.portfolio import Portfolio
from vpp.planning.problem import Problem
from vpp.service.troubles import Troubles
from vpp.storage.state import StateStore

log = logging.getLogger("vpp")


def recalled_history(settings: Settings, store: StateStore, now: float) -> DemandHistory:
    """What `profiles` says of the last 14 days, overlaid with what the service itself measured."""
    portfolio = settings.portfolio
    site_ids = list(portfolio.fleet.sites.id)
    history = DemandHistory(len(site_ids), now, smoothing_s=min(portfolio.interval_s, 900) / 3)
    if (profiles := settings.profiles) is not None:
        past = bins_before(now)
        history.recall(past.start, np.stack([profiles.load_kw.mean(past), profiles.pv_kw.mean(past)]))
        if (gap := profiles.gap(portfolio.horizon(portfolio.slot_start(now)))) is not None:
            log.warning(
                "%s: %s; the forecast uses what it has of the last 14 days, and readings", gap.place, gap.problem
            )
    for stored in store.demand(site_ids):
        history.recall(stored.start, stored.mean_kw[..., None])
    return history


def measured_demand_kw(portfolio: Portfolio, state: FleetState) -> np.ndarray:
    """[load or PV, site]. PV with no meter of its own counts as negative load."""
    pv_kw = np.where(state.reporting, np.nan_to_num(state.pv_kw), np.nan)
    return np.stack([state.grid_kw + portfolio.fleet.by_site @ state.battery_kw + pv_kw, pv_kw])


def live_problem(
    portfolio: Portfolio, state: FleetState, forecaster: DemandForecaster, troubles: Troubles, standing: Standing
) -> Problem | None:
    """The horizon ends where the prices do, and a site with none is left out. None if that leaves nothing to plan."""
    now, batteries = state.time, portfolio.fleet.batteries
    slots = portfolio.horizon(portfolio.slot_start(now))
    priced = portfolio.priced_slots(slots, now)
    in_service = state.in_service & (priced > 0)
    if gaps := portfolio.price_gaps(slots, now):
        what = "planning on what there is" if in_service.any() else "nothing can be planned"
        troubles.report("missing_prices", None, "; ".join([*(f"{gap.place}: {gap.problem}" for gap in gaps[:5]), what]))
    if not in_service.any():
        return None

    slots = replace(slots, count=int(priced[in_service].min()))
    load_kw, pv_kw = forecaster.forecast(slots, measured_demand_kw(portfolio, state)) * state.on_grid[:, None]
    soc = np.where(in_service[batteries.site], state.soc, batteries.min_soc)
    # An owner's higher reserve is kept, but whether to buy energy to reach it is left to the owner's device.
    min_soc = np.fmax(batteries.min_soc, np.minimum(state.reserve_soc, np.minimum(soc, batteries.max_soc)))
    sites = portfolio.fleet.sites.without(state.barred)
    portfolio = replace(
        portfolio, fleet=replace(portfolio.fleet, batteries=replace(batteries, min_soc=min_soc), sites=sites)
    )
    return portfolio.problem(slots, now, soc, load_kw, pv_kw, in_service, standing)
