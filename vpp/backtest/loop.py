"""Runs the daemon's planner, controller and trader against simulated devices, and keeps what happened."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vpp.backtest.devices import DeviceLag, Devices
from vpp.backtest.foresight import Hindsight, Truth
from vpp.backtest.loads import FlexibleLoads
from vpp.backtest.strategies import Fixed, Strategy, plan_with_foresight, strategy_named
from vpp.config.settings import Settings
from vpp.control.controller import Controller
from vpp.control.timing import Timing
from vpp.forecast.audit import Errors
from vpp.metering.peaks import Peaks
from vpp.planning.loads.running import Running
from vpp.planning.plan import Plan
from vpp.planning.problem import Problem, Progress
from vpp.series.profiles import Profiles
from vpp.series.slots import Slots
from vpp.trading.book import Offer
from vpp.trading.trader import Trader
from vpp_drivers.messages import Signal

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
    throughput_kwh: np.ndarray  # [battery]: in and out of its cells, over the whole span
    curtailed_kw: np.ndarray
    import_kw: np.ndarray  # of the flows that were imports, for tariffs that bill every flow
    idle_import_kw: np.ndarray  # the same, had there been no batteries
    offers: list[Offer]
    steps: Slots
    requested_kw: np.ndarray  # [step, regulation or reserve]
    delivered_kw: np.ndarray  # likewise
    strategy: str
    forecast_errors: list[Errors]
    loads: Running | None  # as they ran; the problem's load holds them

    @cached_property
    def grid_kw(self) -> np.ndarray:
        return self.problem.net_load_kw + self.curtailed_kw - self.problem.fleet.by_site @ self.battery_kw


def run_loop(
    settings: Settings,
    span: Slots,
    progress: Progress,
    disturb: Disturbance | None = None,
    strategy: str = "optimal",
    best: Plan | None = None,
    planner: Strategy | None = None,
) -> Record:
    """`best` is the plan with perfect foresight, if it is at hand. A `planner` stands in for the named one."""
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
        Controller(fleet, timing, epoch=0, grace_s=0, loads=portfolio.loads),
    )
    devices, hindsight = Devices(fleet, settings.initial_soc, timing.period_s, response), Hindsight(settings, span)
    demand, flexible = Truth(profiles, span.start, timing.period_s), FlexibleLoads(portfolio, span)
    if planner is None:
        planner = strategy_named(strategy, settings, hindsight, lambda: best or plan_with_foresight(settings, truth))
    trader.peaks = peaks = Peaks(settings.peak_so_far_kw, span.start, portfolio.zone)

    import_kw, idle_import_kw = np.zeros((2, len(fleet.sites), len(span)))
    sums = np.zeros((4, len(fleet.batteries), len(span)))
    energy_kwh, curtailed_kw = np.empty((len(fleet.batteries), len(span) + 1)), np.zeros((len(fleet.sites), len(span)))
    energy_kwh[:, 0] = devices.energy_kwh
    requested_kw, delivered_kw = np.zeros((2, len(steps), 2))
    offers: list[Offer] = []
    plan = None

    for interval, start in enumerate(span.starts.tolist()):
        progress(f"Backtesting {strategy}", interval / len(span))
        loads_kw, pvs_kw = demand.steps(start, per_interval).swapaxes(1, 2).copy()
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
                seen = flexible.applied_to(devices.state(now, *hindsight.advance(now)))
                last, plan = plan, planner.plan(seen, trader.standing(now))
                if plan is not None and plan is not last:
                    trader.note(plan, -math.inf if isinstance(planner, Fixed) else now)
                    trader.close_gates(now)
                loads_kw += flexible.run(interval, plan, (loads_kw - pvs_kw).mean(axis=0), devices.energy_kwh)
            obligations = trader.obligations(now)
            controller.step(devices.state(now, loads_kw[step], pvs_kw[step]), plan, obligations)
            trader.observe(now, obligations, controller.delivery, timing.period_s)

            held, signal = controller.outbox.bands, Signal(now, obligations.signal, obligations.call)
            delivered_kw[row] = devices.run(held, controller.outbox.pv_limit_kw, signal, loads_kw[step], pvs_kw[step])
            requested_kw[row] = (
                obligations.signal * obligations.regulation_kw,
                obligations.call * obligations.reserve_kw,
            )
            powers_kw[step], cuts_kw[step] = devices.power_kw, devices.curtailed_kw
            sums[1, :, interval] += held.regulation_kw
            sums[2, :, interval] += held.reserve_kw
        grid_kw = (loads_kw - pvs_kw + cuts_kw).T - fleet.by_site @ powers_kw.T
        curtailed_kw[:, interval], import_kw[:, interval] = cuts_kw.mean(axis=0), np.maximum(grid_kw, 0).mean(axis=1)
        idle_import_kw[:, interval] = np.maximum(loads_kw - pvs_kw, 0).mean(axis=0)
        peaks.observe(grid_kw.mean(axis=1))
        sums[0, :, interval] = powers_kw.sum(axis=0)
        sums[3, :, interval] = span.step_h * fleet.batteries.aging.hourly_cost(powers_kw.T).sum(axis=1)
        energy_kwh[:, interval + 1] = devices.energy_kwh

    offers += trader.settle(span.end, timing.period_s)
    battery_kw, regulation_kw, reserve_kw, aging_cost = sums / per_interval
    running = None if truth.needs is None else Running.as_drawn(truth.needs, flexible.drawn_kw)
    if running is not None:
        truth = replace(truth, load_kw=truth.load_kw + running.site_kw(len(fleet.sites)), needs=None)
    return Record(
        truth,
        battery_kw,
        regulation_kw,
        reserve_kw,
        aging_cost,
        energy_kwh,
        devices.throughput_kwh,
        curtailed_kw,
        import_kw,
        idle_import_kw,
        offers,
        steps,
        requested_kw,
        delivered_kw,
        strategy,
        hindsight.errors,
        running,
    )


def _pace(settings: Settings, profiles: Profiles) -> tuple[Timing, DeviceLag]:
    """With nothing to follow, the law is applied once for each step of the data, and at once."""
    interval_s, period_s = settings.portfolio.interval_s, settings.timing.period_s
    if not (follows := settings.portfolio.is_called_on):
        period_s = float(np.median(profiles.load_kw.end_ms - profiles.load_kw.start_ms)) / 1000
    period_s = interval_s / max(round(interval_s / period_s), 1)
    response = DeviceLag(settings.device_delay_s, settings.device_ramp_s) if follows else DeviceLag(0, 0)
    return replace(settings.timing, period_s=period_s), response
