"""Runs the daemon's planner, controller and trader against simulated devices, and keeps what happened."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from vpp.backtest.devices import Devices, Response
from vpp.config.settings import Settings
from vpp.control.controller import Controller
from vpp.control.timing import Timing
from vpp.forecast.demand import DemandHistory
from vpp.forecast.typical_day import BIN_S, bins_before
from vpp.markets.book import Offer
from vpp.markets.peaks import Peaks
from vpp.planning.plan import Plan
from vpp.planning.planner import Planner, expected_milp_s
from vpp.planning.problem import Problem, Progress
from vpp.series.profiles import Profiles
from vpp.series.slots import Slots
from vpp.service.outlook import live_problem
from vpp.service.troubles import Troubles
from vpp.trading import Trader
from vpp_drivers.messages import Signal

_QUICK_MILP_S = 0.1  # a backtest makes thousands of plans
Disturbance = Callable[[float, Devices], None]


@dataclass(frozen=True)
class Record:
    """Means over each interval, as [battery or site, interval]; but energy is at the intervals' edges."""

    problem: Problem  # the whole span, as it turned out
    battery_kw: np.ndarray
    regulation_kw: np.ndarray
    reserve_kw: np.ndarray
    aging_cost: np.ndarray
    energy_kwh: np.ndarray
    curtailed_kw: np.ndarray
    import_kw: np.ndarray  # of the flows that were imports, for tariffs that bill every flow
    offers: list[Offer]
    steps: Slots
    requested_kw: np.ndarray  # [step, regulation or reserve]
    delivered_kw: np.ndarray  # likewise


def plan_with(settings: Settings, problem: Problem, last: Plan | None = None) -> Plan:
    """The timer stands still, so that the result does not depend on how fast the machine is."""
    solver = settings.solver
    if solver == "auto" and expected_milp_s(problem) > _QUICK_MILP_S:
        solver = "sweep"
    planner = Planner(settings.time_limit_s or 300, lambda: 0.0, solver, estimating=False)
    return planner.plan(problem, None if last is None else last.solution.prices)


def run_loop(settings: Settings, span: Slots, progress: Progress, disturb: Disturbance | None = None) -> Record:
    truth, profiles = settings.problem_over(span), settings.required_profiles()
    portfolio, fleet = settings.portfolio, settings.portfolio.fleet
    timing, response = _pace(settings, profiles)
    per_interval = round(span.step_s / timing.period_s)
    steps = Slots(span.start, timing.period_s, per_interval * len(span))
    # With no signal to follow, regulation is paid at the configured score.
    markets = tuple(replace(market, awards="auto", unscored=market.recorded is None) for market in portfolio.markets)
    balancing = portfolio.balancing and replace(portfolio.balancing, awards="auto")
    trader, controller = (
        Trader(replace(portfolio, markets=markets, balancing=balancing), True),
        Controller(fleet, timing, epoch=0),
    )
    devices, history = Devices(fleet, settings.initial_soc, timing.period_s, response), _History(profiles, span)
    trader.peaks = peaks = Peaks(settings.peak_so_far_kw, span.start, portfolio.zone)

    import_kw = np.zeros((len(fleet.sites), len(span)))
    sums = np.zeros((4, len(fleet.batteries), len(span)))
    energy_kwh, curtailed_kw = np.empty((len(fleet.batteries), len(span) + 1)), np.zeros((len(fleet.sites), len(span)))
    energy_kwh[:, 0] = devices.energy_kwh
    requested_kw, delivered_kw = np.zeros((2, len(steps), 2))
    offers: list[Offer] = []
    plan, troubles = None, Troubles()

    for interval, start in enumerate(span.starts.tolist()):
        progress("Backtesting", interval / len(span))
        loads_kw, pvs_kw = (kw.T for kw in profiles.complete(Slots(start, timing.period_s, per_interval)))
        powers_kw, cuts_kw = np.empty((per_interval, len(fleet.batteries))), np.empty_like(pvs_kw)
        for step in range(per_interval):
            now, row = start + step * timing.period_s, interval * per_interval + step
            if disturb is not None:
                disturb(now, devices)
            if step == 0:
                offers += trader.settle(now, timing.period_s)
                trader.close_gates(now)
                peaks.start_interval(now)
                # The plan sees only what was measured before now.
                seen = devices.state(now, *history.advance(now))
                if problem := live_problem(portfolio, seen, history.known.snapshot(), troubles, trader.standing(now)):
                    plan = plan_with(settings, problem, plan)
                    trader.note(plan, now)
            duties = trader.duties(now)
            controller.step(devices.state(now, loads_kw[step], pvs_kw[step]), plan, duties)
            trader.observe(now, duties, controller.delivery, timing.period_s)

            held, signal = controller.outbox.bands, Signal(now, duties.signal, duties.call)
            delivered_kw[row] = devices.run(held, controller.outbox.pv_limit_kw, signal, loads_kw[step], pvs_kw[step])
            requested_kw[row] = duties.signal * duties.regulation_kw, duties.call * duties.reserve_kw
            powers_kw[step], cuts_kw[step] = devices.power_kw, devices.curtailed_kw
            sums[1, :, interval] += held.regulation_kw
            sums[2, :, interval] += held.reserve_kw
        grid_kw = (loads_kw - pvs_kw + cuts_kw).T - fleet.by_site @ powers_kw.T
        curtailed_kw[:, interval], import_kw[:, interval] = cuts_kw.mean(axis=0), np.maximum(grid_kw, 0).mean(axis=1)
        peaks.observe(grid_kw.mean(axis=1))
        sums[0, :, interval] = powers_kw.sum(axis=0)
        sums[3, :, interval] = span.step_h * fleet.batteries.aging.hourly_cost(powers_kw.T).sum(axis=1)
        energy_kwh[:, interval + 1] = devices.energy_kwh

    offers += trader.settle(span.end, timing.period_s)
    battery_kw, regulation_kw, reserve_kw, aging_cost = sums / per_interval
    return Record(
        truth,
        battery_kw,
        regulation_kw,
        reserve_kw,
        aging_cost,
        energy_kwh,
        curtailed_kw,
        import_kw,
        offers,
        steps,
        requested_kw,
        delivered_kw,
    )


def _pace(settings: Settings, profiles: Profiles) -> tuple[Timing, Response]:
    """With nothing to follow, the law is applied once for each step of the data, and at once."""
    interval_s, period_s = settings.portfolio.interval_s, settings.timing.period_s
    follows = any(market.recorded is not None for market in settings.portfolio.markets)
    follows |= settings.portfolio.balancing is not None  # its delivery is measured step by step
    if not follows:
        period_s = float(np.median(profiles.load_kw.end_ms - profiles.load_kw.start_ms)) / 1000
    period_s = interval_s / max(round(interval_s / period_s), 1)
    response = Response(settings.device_delay_s, settings.device_ramp_s) if follows else Response(0, 0)
    return replace(settings.timing, period_s=period_s), response


class _History:
    """Feeds the forecaster the truth, but only once it has happened."""

    def __init__(self, profiles: Profiles, span: Slots) -> None:
        self._profiles = profiles
        self._step_s = min(span.step_s, BIN_S)
        self._until = span.start - self._step_s
        self.known = DemandHistory(len(profiles.site_ids), self._until, smoothing_s=self._step_s / 3)
        past = bins_before(self._until)
        self.known.recall(past.start, self._between(past))

    def advance(self, now: float) -> np.ndarray:
        """Returns the last load and PV, zero where there is no history."""
        elapsed = Slots(self._until, self._step_s, round((now - self._until) / self._step_s))
        values_kw = self._between(elapsed)
        for step, start in enumerate(elapsed.starts):
            self.known.observe(start + self._step_s / 2, values_kw[..., step])
        self._until = now
        return np.nan_to_num(values_kw[..., -1])

    def _between(self, slots: Slots) -> np.ndarray:
        return np.stack([self._profiles.load_kw.mean(slots), self._profiles.pv_kw.mean(slots)])
