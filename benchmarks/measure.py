"""One measurement, in a process of its own so that its peak memory is its own. It prints one line of JSON."""

import json
import resource
import subprocess
import sys
import time
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from tempfile import TemporaryDirectory
from zoneinfo import ZoneInfo

import cvxpy as cp
import numpy as np

from benchmarks.fleets import START, GeneratedFleet
from vpp.backtest.devices import DeviceLag, Devices
from vpp.config.loading import load_settings
from vpp.control.step import Step
from vpp.forecast.history import DemandHistory
from vpp.forecast.typical_day import BINS_A_DAY, DAYS
from vpp.model.fleet import Feeders, Fleet
from vpp.model.obligations import shares_of
from vpp.model.timing import Timing
from vpp.planning.hedge.bands import hedged_bands_kw
from vpp.planning.milp import terms
from vpp.planning.milp.variables import Bounds, Variables
from vpp.planning.plan import Plan
from vpp.planning.planner import Planner
from vpp.planning.problem import Problem, SolverName
from vpp.planning.sweep.gap import against_prices
from vpp.planning.sweep.loops.arrays import REGULATION
from vpp.planning.sweep.shard import market_of
from vpp.planning.window import way_back
from vpp.series.slots import DAY_S, Slots, stamp
from vpp.trading.book import Offer

Figures = dict[str, float | str | None]
MILP_LIMIT_S = 100
_HIGHSPY_SAMPLE = 100


def sweep(config: Path) -> Figures:
    """With the compiled code loaded first, as it is in the daemon."""
    _load_code()
    return _figures(_plan(_problem(config), "sweep", 600))


def milp(config: Path) -> Figures:
    return _figures(_plan(_problem(config), "milp", MILP_LIMIT_S))


def replan(config: Path) -> Figures:
    """A slot later and to the same end, from the first plan's SOC and prices, against the MILP of the same problem."""
    settings, start = load_settings(config), _start(config)
    first = _plan(settings.problem_at(start), "sweep", 600)
    slots = Slots(start + first.problem.slots.step_s, first.problem.slots.step_s, len(first.problem.slots) - 1)
    load_kw, pv_kw = first.problem.load_kw[:, 1:], first.problem.pv_kw[:, 1:]
    later = settings.portfolio.problem(slots, slots.start, first.soc[:, 1], load_kw, pv_kw)
    again = Planner(600, time.monotonic, "sweep").plan(later, first.solution.prices)
    return _figures(again) | {
        f"milp_{key}": value for key, value in _figures(_plan(later, "milp", MILP_LIMIT_S)).items()
    }


def highspy(config: Path) -> Figures:
    """HiGHS's own mean time for one site's linear program: cold, at the markets' prices, with no fleet limits."""
    problem, seconds = _problem(config), []
    price = np.zeros((1, 4, len(problem.slots)))
    for product in problem.products:
        price[0, REGULATION + market_of(product)] = product.pay_per_kw_h
    for site in range(_HIGHSPY_SAMPLE):
        alone = against_prices(problem.of_sites(np.array([site])), price)
        x = Variables.of(alone, Bounds.of(alone, way_back(alone)))
        constraints = [terms.energy_balance(x, alone), *(limit.constraint for limit in terms.flow_limits(x, alone))]
        constraints += [rule for family in terms.CONSTRAINTS for rule in family(x, alone)]
        program = cp.Problem(cp.Minimize(sum(part(x, alone) for part in terms.COSTS)), constraints)
        program.solve(solver=cp.HIGHS)
        seconds.append(program.solver_stats.solve_time)
    return {"seconds": float(np.mean(seconds))}


def control(config: Path) -> Figures:
    """The slowest of 30 steps under both awards, in each of which a hundredth of the sites drop out."""
    portfolio, plan = load_settings(config).portfolio, _plan(_problem(config), "sweep", 600)
    problem, fleet, rng = plan.problem, plan.problem.fleet, np.random.default_rng(0)
    step, devices = Step(portfolio, Timing(), epoch=0), Devices(fleet, problem.soc, 2, DeviceLag())
    step.adopt(plan, START)
    for market in portfolio.markets:
        step.trader.book.fix(Offer(market.rules.name, START, START + 60, len(fleet.sites), len(fleet.sites)))
    load_kw, pv_kw, seconds = problem.load_kw[:, 0].copy(), problem.pv_kw[:, 0].copy(), []
    for now in np.arange(START, START + 60, 2).tolist():
        devices.silent = rng.random(len(fleet.sites)) < 0.01
        step.gate.admit(devices.report(now, load_kw, pv_kw))
        step.gate.take_offline(devices.silent)
        step.trader.activations.take_signal(now, np.sin(now / 20), now)
        started = time.perf_counter()
        stepped = step.run(now)
        seconds.append(time.perf_counter() - started)
        devices.run(step.controller.outbox, shares_of(stepped.obligations), load_kw, pv_kw)
    return {"seconds": max(seconds), "median": float(np.median(seconds))}


def forecast(config: Path) -> Figures:
    """A day ahead with quantiles, from 14 full days, beside the plain mean of the same days. Then the hedged bands."""
    problem, rng = _problem(config), np.random.default_rng(0)
    history, usual_kw = DemandHistory(len(problem.fleet.sites), START, 300), np.stack([problem.load_kw, problem.pv_kw])
    for day in range(1, DAYS + 1):
        history.recall(START - day * DAY_S, usual_kw * rng.uniform(0.5, 1.5, usual_kw.shape))
    forecaster, marks = history.snapshot(), [time.perf_counter()]
    np.nanmean(forecaster.ring_kw.reshape(2, DAYS, BINS_A_DAY, -1), axis=1)
    marks.append(time.perf_counter())
    made = forecaster.forecast(problem.slots, usual_kw[..., 0], ZoneInfo("Europe/Berlin"))
    marks.append(time.perf_counter())
    plan = _plan(replace(problem, products=(), fleet=_unlimited(problem.fleet)), "sweep", 600)
    marks.append(time.perf_counter())
    hedged_bands_kw(plan, made.spread_kw)
    mean_s, seconds, _ = np.diff(marks).tolist()
    return {
        "seconds": seconds,
        "mean_seconds": mean_s,
        "hedge_seconds": time.perf_counter() - marks[-1],
        "gb": _peak_gb(),
    }


def _unlimited(fleet: Fleet) -> Fleet:
    no_limit_kw = np.full(len(fleet.feeders), np.inf)
    return replace(fleet, feeders=Feeders(fleet.feeders.id, no_limit_kw, no_limit_kw))


def command(config: Path) -> Figures:
    """All of `vpp plan`, from starting Python to the last file."""
    with TemporaryDirectory() as out:
        options = ["--at", stamp(_start(config)), "--out", out, "--format", "parquet"]
        started = time.monotonic()
        subprocess.run([sys.executable, "-m", "vpp", "plan", str(config), *options], check=True, capture_output=True)
        return {
            "seconds": time.monotonic() - started,
            "gb": resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e9,
        }


def _load_code() -> None:
    with TemporaryDirectory() as folder:
        tiny = load_settings(GeneratedFleet(2).write(Path(folder))).problem_at(START)
    _plan(replace(tiny, products=()), "sweep", 600)


def _start(config: Path) -> float:
    expected = config.with_name("expected.json")
    return datetime.fromisoformat(json.loads(expected.read_text())["at"]).timestamp() if expected.exists() else START


def _problem(config: Path) -> Problem:
    return load_settings(config).problem_at(_start(config))


def _plan(problem: Problem, solver: SolverName, time_limit_s: float) -> Plan:
    return Planner(time_limit_s, time.monotonic, solver).plan(problem)


def _figures(plan: Plan) -> Figures:
    prices = plan.solution.prices
    return {
        "seconds": plan.seconds,
        "gb": _peak_gb(),
        "value": plan.outcome.costs.value,
        "gap": plan.gap,
        "status": plan.solution.status,
        "shortfalls": len(plan.outcome.shortfalls),
        "binding_feeders": None if prices is None else int((prices.feeder.max(axis=(1, 2)) > 1e-3).sum()),
    }


def _peak_gb() -> float:
    """From /proc, because getrusage would also count the parent's peak from before this process began."""
    return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e9


if __name__ == "__main__":
    kinds = {kind.__name__: kind for kind in (sweep, milp, replan, highspy, control, forecast, command)}
    print(json.dumps(kinds[sys.argv[1]](Path(sys.argv[2]))))
