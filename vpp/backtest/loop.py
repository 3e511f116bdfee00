"""Runs the daemon's own step against simulated devices and the recorded load."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from vpp.backtest.devices import DeviceLag, Devices
from vpp.backtest.foresight import Hindsight, Truth
from vpp.backtest.loads import FlexibleLoads
from vpp.backtest.omissions import Omissions
from vpp.backtest.record import Record
from vpp.backtest.strategies import IGNORING_EVENTS, Fixed, Rolling, Strategy, strategy_named
from vpp.backtest.tallies import Tallies
from vpp.config.settings import Settings
from vpp.control.solar_credit import UnsoldPv
from vpp.control.step import Step, Stepped
from vpp.metering.batch import Batch
from vpp.metering.counts import MeterCounts
from vpp.model.obligations import shares_of
from vpp.model.timing import Timing
from vpp.planning.loads.running import Running, with_running_loads
from vpp.planning.plan import Plan
from vpp.planning.portfolio import Portfolio
from vpp.planning.problem import Problem, Progress
from vpp.series.slots import Slots
from vpp.trading.nominations import Nomination, power_during

Disturbance = Callable[[float, Devices], None]

_MOMENT_S = 0.002  # between two readings of what is all but one moment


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
    truth, run = settings.problem_over(span), BacktestRun(settings, span, strategy, disturb)
    if planner is None:
        planner = strategy_named(strategy, settings, run.hindsight, truth, best)
    if isinstance(planner, Fixed) and planner.whole is not None and settings.portfolio.day_ahead is not None:
        run.nominate(Nomination.as_planned(planner.whole, span))  # with foresight, nothing waits for a gate
    for interval in range(len(span)):
        progress(f"Backtesting {strategy}", interval / len(span))
        run.interval(interval, planner)
    return run.record(truth)


class BacktestRun:
    """One backtest under way. `on_step` is told of each control step."""

    def __init__(self, settings: Settings, span: Slots, strategy: str, disturb: Disturbance | None = None) -> None:
        portfolio, fleet = settings.portfolio, settings.portfolio.fleet
        timing, lag = _pace(settings)
        self._span = span
        self._strategy = strategy
        self._disturb = disturb or (lambda _time, _devices: None)
        self._per_interval = round(span.step_s / timing.period_s)
        self._steps = Slots(span.start, timing.period_s, self._per_interval * len(span))
        self._coarse = not portfolio.is_called_on
        self._looks_twice = self._coarse and bool(len(fleet.feeders) or fleet.sites.has_inverter_limit.any())
        self._demand = Truth(settings.required_profiles(), span.start, timing.period_s)
        self._devices = Devices(
            fleet, settings.initial_soc, timing.period_s, lag, timing.revert_s if self._coarse else None
        )
        self._flexible = FlexibleLoads(portfolio, span)
        self._counts = MeterCounts(portfolio, span.start)
        self._counts.peaks.so_far_kw = settings.peak_so_far_kw
        self._counts_each_step = bool(fleet.sites.export_only_solar.any())  # control reads that count
        self._tallies = Tallies(fleet, span, self._per_interval, self._devices)
        self._omissions = Omissions()
        self._nominations: list[Nomination] = []
        self.hindsight = Hindsight(settings, span)
        self.step = Step(_as_traded(portfolio, strategy), timing, epoch=0)
        self.on_step: Callable[[Stepped], None] = lambda _: None

    def nominate(self, nomination: Nomination) -> None:
        self.step.trader.nominations.fixed += (nomination,)
        self._nominations.append(nomination)

    def interval(self, number: int, planner: Strategy) -> None:
        start, devices = self._span.start + number * self._span.step_s, self._devices
        loads_kw, pvs_kw = self._demand.steps(start, self._per_interval).swapaxes(1, 2).copy()
        self._disturb(start, devices)
        self._plan(start, planner)
        mean_pv_kw = pvs_kw.mean(axis=0)
        unbacked_kw = np.zeros_like(loads_kw)
        # A plan that is never made again could not make up for a load that was slowed.
        self._flexible.begin(number, self.step.plan, keeps_peak=isinstance(planner, Rolling))

        told = self.step.controller.outbox
        for count, (load_kw, pv_kw) in enumerate(zip(loads_kw, pvs_kw, strict=True)):
            now = start + count * self._steps.step_s
            if count:
                self._disturb(now, devices)
            load_kw += self._flexible.step(load_kw, pv_kw, devices.energy_kwh, self._steps.step_h)
            unbacked_kw[count] = self._flexible.unbacked_kw
            stepped = self._control(now, load_kw, pv_kw)
            if count and stepped.wants_plan and isinstance(planner, Rolling):  # as on a call, or when sites drop out
                self._adopt(now, planner)
                stepped = self._run(now)
            if self._looks_twice and stepped.controlled.curtailing.any():
                stepped = self._control(now + _MOMENT_S, load_kw, pv_kw)  # once PV has shown what it can give
            self.on_step(stepped)
            delivered_kw = devices.run(told, shares_of(stepped.obligations), load_kw, pv_kw)
            self._tallies.add_step(stepped, told.bands, self.step.controller.awards.bid_kw, delivered_kw)
            if self._counts_each_step:
                made_kw = pv_kw - devices.curtailed_kw
                self._counts.observe(load_kw - made_kw - self.step.fleet.by_site @ devices.power_kw, made_kw)
                self._counts.advance(start + (count + 1) * self._steps.step_s)
        self._flexible.end()
        tallies = self._tallies
        grid_kw = tallies.close_interval(number, loads_kw.T, pvs_kw.T, unbacked_kw.T)
        if not self._counts_each_step:
            self._counts.observe(grid_kw, mean_pv_kw - tallies.curtailed_kw[:, number], tallies.import_kw[:, number])
        self._counts.advance(self._span.start + (number + 1) * self._span.step_s)

    def record(self, truth: Problem) -> Record:
        """Settles the last blocks, and returns what happened. `truth` is the whole span as it turned out."""
        tallies, end = self._tallies, self._span.end
        tallies.add_offers(self.step.trader.advance(end, self.step.evidence(end).capability))
        running = None if truth.needs is None else Running.as_drawn(truth.needs, self._flexible.drawn_kw)
        if running is not None:
            truth = with_running_loads(truth, running)
        return Record(
            problem=truth,
            battery_kw=tallies.battery_kw,
            band_kw=tallies.band_kw,
            bid_kw=tallies.bid_kw,
            aging_cost=tallies.aging_cost,
            energy_kwh=tallies.energy_kwh,
            throughput_kwh=self._devices.throughput_kwh,
            curtailed_kw=tallies.curtailed_kw,
            import_kw=tallies.import_kw,
            idle_grid_kw=tallies.idle_grid_kw,
            idle_import_kw=tallies.idle_import_kw,
            breaches_kw=tallies.breaches_kw,
            offers=tallies.offers,
            steps=self._steps,
            requested_kw=tallies.requested_kw,
            delivered_kw=tallies.delivered_kw,
            strategy=self._strategy,
            forecast_errors=self.hindsight.errors,
            loads=running,
            omissions=self._omissions,
            nominated_kw=power_during(self._nominations, self._span) if self._nominations else None,
        )

    def _plan(self, now: float, planner: Strategy) -> None:
        """The plan sees only what was measured before now."""
        self._admit(self._flexible.reported_in(self._devices.report(now - _MOMENT_S, *self.hindsight.advance(now))))
        self._adopt(now, planner)

    def _adopt(self, now: float, planner: Strategy) -> None:
        plan = planner.plan(self.step.outset(now, self._counts.so_far()))
        if plan is not None and plan is not self.step.plan:
            self._omissions.add(plan)
            self.step.adopt(plan, now, made=-math.inf if isinstance(planner, Fixed) else now)

    def _control(self, now: float, load_kw: np.ndarray, pv_kw: np.ndarray) -> Stepped:
        if self._coarse:
            self._devices.answer_at_once(self.step.controller.outbox, load_kw, pv_kw)
        self._admit(self._flexible.unbacked_in(self._devices.report(now, load_kw, pv_kw)))
        return self._run(now)

    def _run(self, now: float) -> Stepped:
        stepped = self.step.run(now, UnsoldPv(self._counts.unsold_pv_kwh))
        self._tallies.add_offers(stepped.offers)
        self._nominations += stepped.nominations
        return stepped

    def _admit(self, batch: Batch) -> None:
        self.step.gate.admit(batch)
        self.step.gate.take_offline(self._devices.silent)


def _as_traded(portfolio: Portfolio, strategy: str) -> Portfolio:
    """Every offer is awarded. A product with no signal to follow is paid at its configured score."""
    return replace(
        portfolio,
        markets=tuple(replace(each, awards="auto", unscored=each.recorded is None) for each in portfolio.markets),
        balancing=portfolio.balancing and replace(portfolio.balancing, awards="auto"),
        events=() if strategy in IGNORING_EVENTS else portfolio.events,
        day_ahead=portfolio.day_ahead
        and replace(portfolio.day_ahead, steers=portfolio.day_ahead.steers and strategy not in IGNORING_EVENTS),
    )


def _pace(settings: Settings) -> tuple[Timing, DeviceLag]:
    """With nothing to follow, the law is applied once for each step of the data, and at once."""
    interval_s, period_s = settings.portfolio.interval_s, settings.timing.period_s
    if not (follows := settings.portfolio.is_called_on):
        load_kw = settings.required_profiles().load_kw
        period_s = float(np.median(load_kw.end_ms - load_kw.start_ms)) / 1000
    period_s = interval_s / max(round(interval_s / period_s), 1)
    lag = DeviceLag(settings.device_delay_s, settings.device_ramp_s) if follows else DeviceLag(0, 0)
    return replace(settings.timing, period_s=period_s, plan_grace_s=0), lag
