"""Times the thesis's printed model for 5,000 participants and 24 slots, beside the same model as one programme."""

import json
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from vpp.model.rates import Rates
from vpp.planning.problem import Problem
from vpp.series.slots import Slots
from vpp.studies.compensation.printed import day_of, printed_amounts
from vpp.studies.compensation.search import Search
from vpp.studies.compensation.trade import TradeTerms, wholesale_price
from vpp.studies.cores import Cores

_PARTICIPANTS, _SLOTS, _ROUND_TRIP, _USAGE_SHARE = 5000, 24, 0.9, 0.2


def compensation() -> Iterator[tuple[str, float, str, float]]:
    """Each target: what, the figure, its unit, and the most that it may be."""
    command = [sys.executable, "-m", "benchmarks.compensation"]
    figures = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    print(f"compensation: {figures}", file=sys.stderr)
    baseline = f"HiGHS takes {figures['whole_seconds']:.0f} s for them as one programme"
    yield f"{_PARTICIPANTS:,} participants in the thesis's model ({baseline})", figures["seconds"], "s", 3
    yield "The same: profit lost against that", 100 * abs(1 - figures["profit"] / figures["whole_profit"]), "%", 0.01


def _participants() -> Problem:
    """The thesis's are all alike. These share its round trip, but each has its own load, PV, size and reserve."""
    from benchmarks.fleets import START, GeneratedFleet
    from vpp.config.loading import load_settings
    from vpp.simulation import synthetic

    slots = Slots(START, 3600, _SLOTS)
    with TemporaryDirectory(prefix="vpp-benchmark-") as folder:
        problem = load_settings(GeneratedFleet(_PARTICIPANTS).write(Path(folder))).problem_over(slots)
    one_way = np.full(_PARTICIPANTS, _ROUND_TRIP**0.5)
    batteries = replace(problem.fleet.batteries, charge_efficiency=one_way, discharge_efficiency=one_way)
    wholesale = synthetic.prices(slots.starts)["wholesale"] / 1000
    return replace(problem, fleet=replace(problem.fleet, batteries=batteries), energy_price=wholesale, products=())


def _whole_profit(problem: Problem) -> float:
    """Equations 3.19 to 3.35 for the whole fleet. At positive prices the binaries change nothing, so it has none."""
    import cvxpy as cp

    demand, generation, _ = day_of(problem, np.ones(_SLOTS, dtype=bool))
    batteries, price = problem.fleet.batteries, wholesale_price(problem)
    sold, bought, retail, charged, discharged = (cp.Variable(demand.shape, nonneg=True) for _ in range(5))
    stored = cp.Variable((_PARTICIPANTS, _SLOTS + 1))
    constraints = [
        retail + generation + discharged - charged == demand + sold,
        cp.sum(retail, axis=1) == (demand - generation).sum(axis=1),
        retail <= demand,
        stored[:, 1:] == stored[:, :-1] + _ROUND_TRIP * (charged + bought - discharged),
        stored[:, 0] == batteries.floor_kwh,
        stored >= batteries.floor_kwh[:, None],
        stored <= batteries.ceiling_kwh[:, None],
        cp.sum(sold, axis=1) == cp.sum(bought, axis=1),
        sold <= discharged,
    ]
    profit = cp.sum(((1 - _USAGE_SHARE) * sold - bought) @ price)
    return cp.Problem(cp.Maximize(profit), constraints).solve(cp.HIGHS) / _PARTICIPANTS


def _measure() -> dict[str, float]:
    """The study's time includes starting its processes."""
    problem, started = _participants(), time.perf_counter()
    with closing(Cores()) as cores:
        search = Search(partial(printed_amounts, day=np.zeros(_SLOTS), losses=False), problem, cores)
        (split,) = search.splits([TradeTerms(Rates(usage_share=_USAGE_SHARE), "wholesale")])
        solved = time.perf_counter()
    ours, started = {"seconds": solved - started, "profit": split.profit}, time.perf_counter()
    return ours | {"whole_profit": _whole_profit(problem), "whole_seconds": time.perf_counter() - started}


if __name__ == "__main__":
    print(json.dumps(_measure()))
