"""What a planner is given beside its problem, and which solver suits a problem. It loads no solver."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from vpp.planning.problem import Problem, Progress, SolverName
from vpp.planning.workers import Threads, Workers

Stage = Literal["milp", "sweep", "hedge"]  # a plan can be made without any one of these
Watch = Callable[[Stage | None, float], None]  # told what starts, and the seconds that it is given

LONGEST_EXPECTED_MILP_S = 10.0
HIGHS_BESIDE_SWEEP_S = 2.0  # about 50 homes over 96 slots; a backtest makes too many plans to afford it
_SLOWER_BY_SLOT = 0.2  # over 96 slots, the binaries of a taper or a running loss each took about 20 times as long
_ON_OR_OFF_S = 0.005  # for each slot in which a load is on or off; fitted to 1 and 8 homes with a window of 48 slots
_SLOWER_BY_PEAK = 4  # a peak charge makes many of those choices all but equal, and HiGHS has to tell them apart


@dataclass(frozen=True)
class PlanOptions:
    """`timer` gives elapsed seconds. `watch` is told None for work that nothing else could take over."""

    time_limit_s: float
    timer: Callable[[], float]
    solver: SolverName = "auto"
    workers: Workers = field(default_factory=Threads)
    progress: Progress = lambda _stage, _done: None
    estimating: bool = True  # the sweep's gap
    most_nodes: int | None = None  # of the MILP's search, in place of HiGHS's own time limit
    live: bool = False  # a fleet at rest is then no answer from a MILP that found nothing in time
    watch: Watch = lambda _stage, _seconds: None
    avoided: Mapping[Stage, str] = field(default_factory=dict)  # with how each has lately failed, the earliest first
    highs_s: float = 0.0  # if it should need no longer, HiGHS does for the sweep what that does less well

    def prefers_milp(self, problem: Problem) -> bool:
        in_time = expected_milp_s(problem) <= min(self.time_limit_s / 4, LONGEST_EXPECTED_MILP_S)
        return self.solver == "milp" or (self.solver == "auto" and in_time)

    def solvers_for(self, problem: Problem) -> list[Stage]:
        """Returns the solvers in the order in which they are tried. The MILP takes over only if it should finish."""
        if self.prefers_milp(problem):
            return ["milp", "sweep"]
        return ["sweep", "milp"] if expected_milp_s(problem) <= self.time_limit_s / 2 else ["sweep"]


def expected_milp_s(problem: Problem) -> float:
    """Fitted to 17 and 100 homes over 96 slots. Sites that nothing ties together cost only their sum."""
    batteries, slower = problem.fleet.batteries, 1 + _SLOWER_BY_SLOT * len(problem.slots)
    weight = np.where(batteries.tapers, slower, 1) * np.where(batteries.running_loss_kw > 0, slower, 1)
    size = float(weight.sum()) * len(problem.slots)
    return (3 * (size / 1632) ** 1.6 if problem.coupled else 4e-4 * size) + _search_for_loads_s(problem)


def _search_for_loads_s(problem: Problem) -> float:
    """A load with a least power, an unbroken one, and one that may not use a battery each need a binary a slot."""
    if (needs := problem.needs) is None:
        return 0.0
    loads, cells = needs.loads, needs.cells
    on_or_off = ((loads.min_kw > 0) | ~loads.may_use_battery)[cells.load] & (needs.energy_kwh > 0)[cells.need]
    has_peak = problem.peak is not None and problem.peak.price_per_kw[cells.site] > 0
    return _ON_OR_OFF_S * float((on_or_off * np.where(has_peak, _SLOWER_BY_PEAK, 1)).sum())
