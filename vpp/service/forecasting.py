"""Keeps the live fleet's history, forecasts from it, and records how good the forecasts were."""

import logging
import threading
from collections.abc import Callable
from dataclasses import asdict
from functools import partial

import numpy as np

from vpp.config.settings import Settings
from vpp.connectors.forecast_inbox import ForecastInbox
from vpp.control.state import FleetState
from vpp.forecast.audit import Audit
from vpp.forecast.demand import Forecast
from vpp.forecast.history import DemandHistory
from vpp.forecast.prices import Published
from vpp.forecast.typical_day import bins_before
from vpp.model.absent import or_zero
from vpp.planning.portfolio import Portfolio
from vpp.series.slots import Slots
from vpp.service.surroundings import Surroundings
from vpp.storage.point import Point
from vpp.storage.retention import prune
from vpp.storage.state import StateStore

log = logging.getLogger("vpp")


class Forecasting:
    def __init__(self, settings: Settings, surroundings: Surroundings) -> None:
        self._portfolio = settings.portfolio
        self._store = surroundings.store
        self._recorder = surroundings.recorder
        self._retention = settings.retention
        self._history = _recalled_history(settings, self._store, surroundings.clock())
        self._audit, self._turn = Audit(len(settings.portfolio.fleet.sites)), threading.Lock()
        self.inbox = ForecastInbox(settings, surroundings.faults, surroundings.network)

    def observe(self, state: FleetState, curtailing: np.ndarray) -> None:
        demand_kw = _measured_kw(self._portfolio, state)
        demand_kw[1, curtailing] = np.nan
        if (closed := self._history.observe(state.time, demand_kw)) is None:
            return
        self._recorder.later(partial(self._store.add_demand, list(self._portfolio.fleet.sites.id), closed))
        self._recorder.later(partial(prune, self._store, state.time, self._retention))
        with self._turn:
            judged = list(map(asdict, self._audit.judge(closed)))
        self._recorder.record(
            [Point("forecast_error", f.pop("time"), {"lead": f"{f.pop('lead_h')}h"}, f) for f in judged]
        )

    def as_of(self, state: FleetState) -> Callable[[Slots], Forecast]:
        """A forecaster that another thread may call."""
        forecaster, present_kw = self._history.snapshot(), _measured_kw(self._portfolio, state)

        def foresee(slots: Slots) -> Forecast:
            own = forecaster.forecast(slots, present_kw, self._portfolio.zone)
            made = self.inbox.latest().applied_to(own, slots, state.time)
            with self._turn:
                self._audit.note(made, slots, forecaster)
            self._recorder.record(self._price_points(slots, state.time))
            return made

        return foresee

    def _price_points(self, slots: Slots, now: float) -> list[Point]:
        points = []
        for name, series in self._portfolio.named_prices():
            if isinstance(series, Published):
                rows = zip(slots.starts.tolist(), series.quantiles(slots, now).tolist(), strict=True)
                points += [
                    Point(
                        "price_forecast", time, {"price": name}, {"mean": sum(q) / len(q), "low": q[0], "high": q[-1]}
                    )
                    for time, q in rows
                    if q[0] < q[-1]
                ]
        return points


def _recalled_history(settings: Settings, store: StateStore, now: float) -> DemandHistory:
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


def _measured_kw(portfolio: Portfolio, state: FleetState) -> np.ndarray:
    """[load or PV, site]. PV with no meter of its own counts as negative load. Flexible loads are left out."""
    pv_kw = np.where(state.reporting, or_zero(state.pv_kw), np.nan)
    return np.array([state.grid_kw + portfolio.fleet.by_site @ state.battery_kw + pv_kw - state.flexible_kw, pv_kw])
