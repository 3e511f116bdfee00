"""Makes one plan after another, when each is wanted."""

import asyncio
import logging
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from vpp.config.settings import Settings
from vpp.control.step import Step, Stepped
from vpp.model.fault import Fault
from vpp.model.obligations import NOTICEABLE_SHARE
from vpp.planning.live import Outset, live_problem
from vpp.planning.plan import Plan, PlanningError
from vpp.planning.portfolio import Portfolio
from vpp.planning.problem import FleetPrices
from vpp.planning.replay.outcome import SLIVER_KWH, Shortfall
from vpp.reports.summary import failure_lines, one_line, summary
from vpp.runtime.part import Part
from vpp.runtime.surroundings import Surroundings
from vpp.service.forecasting import Forecasting
from vpp.storage import measurements

log = logging.getLogger("vpp")

_RETRY_S = 30.0
_MOST_SHORTFALLS = 5


class Planning(Part):
    """`outset` gives what a plan starts from at present. `on_plan` is called when the step has been given a plan."""

    def __init__(
        self,
        settings: Settings,
        surroundings: Surroundings,
        step: Step,
        forecasting: Forecasting,
        outset: Callable[[], Outset],
        on_plan: Callable[[], object],
    ) -> None:
        super().__init__(settings, surroundings)
        self._step = step
        self._forecasting = forecasting
        self._outset = outset
        self._on_plan = on_plan
        self._faults = surroundings.faults
        self._clock = surroundings.clock
        self._elapsed = asyncio.get_running_loop().time
        self._task: asyncio.Task[None] | None = None
        self._wanted = False
        self._tried = self._wanted_since = self._elapsed()
        self._shortfalls: list[Shortfall] = []
        self._lacks: list[Fault] = []  # the sites and the solvers that the plan does without
        self._short_now: set[str | None] = set()  # the limits and markets that are measured to be short
        self._last_prices: FleetPrices | None = None
        self.made = 0

    @property
    def time_limit_s(self) -> float:
        return self.settings.time_limit_s or min(max(self.settings.portfolio.interval_s / 2, 10), 300)

    def want(self) -> asyncio.Task[None]:
        """Plans now, or again once the plan in hand is done. The task ends when the plan has been adopted."""
        self._wanted = True
        if self._task is None or self._task.done():
            self._wanted_since = self._elapsed()
            self._task = self.spawn(self._plan_while_wanted())
        return self._task

    def observe(self, stepped: Stepped) -> None:
        """It also plans again after a failure, or after a step of the clock that the schedule missed."""
        limits = (fault.subject for fault in stepped.ailments if fault.kind in ("overload", "shortfall"))
        self._short_now = {*limits, *stepped.shortfall_kw}
        overdue = self._elapsed() - self._tried > min(_RETRY_S, self.settings.portfolio.interval_s)
        if stepped.wants_plan or (overdue and not self._busy and self._slot_now() != 0):
            self.want()

    def ailments(self) -> Iterator[Fault]:
        yield from super().ailments()
        yield from self._lacks
        # A plan only expects a shortfall. Once its time has come, the meters say whether there is one.
        now = self._clock()
        standing = [
            each for each in self._shortfalls if each.start > now or each.name in self._short_now or each.kind == "load"
        ]
        if standing and self._step.controller.guidance.covered.any():
            yield Fault("shortfall", None, f"the plan expects that {'; '.join(map(str, standing[:_MOST_SHORTFALLS]))}")
        late_s = self._elapsed() - self._wanted_since - self.time_limit_s - 10  # the process takes a while to start
        if self._busy and late_s > 0:
            yield Fault("late_plan", None, f"it is {late_s:.0f} s past its time limit")

    async def close(self) -> None:
        if self._task is not None:
            self._task.cancel()
        self.surroundings.solver.close()
        await super().close()

    @property
    def _busy(self) -> bool:
        return self._task is not None and not self._task.done()

    def _slot_now(self) -> int | None:
        return None if self._step.plan is None else self._step.plan.problem.slots.holding(self._clock())

    async def _plan_while_wanted(self) -> None:
        while self._wanted:
            self._wanted = False
            try:
                await self._plan_once()
                self._wanted_since = self._elapsed()
            except Exception as error:
                reason = str(error) if isinstance(error, PlanningError) else repr(error)
                self._faults.report("failed_plan", None, f"{reason}; the last plan goes on until it ends")
            self._tried = self._elapsed()

    async def _plan_once(self) -> None:
        outset, step = self._outset(), self._step
        readings, problem, faults = outset.evidence.readings, None, list[Fault]()
        if step.orders.mode == "running" and outset.evidence.capability(readings.time).needs_plan.any():
            foresee = self._forecasting.as_of(readings)
            problem, faults = await asyncio.to_thread(live_problem, self.settings.portfolio, outset, foresee)
        self._faults.mend("missing_prices")
        for fault in faults:
            self._faults.report(*fault)
        if problem is None:
            self._shortfalls, self._lacks = [], []
            return
        plan = await self.surroundings.solver.plan(problem, self.time_limit_s, self._last_prices)
        if plan.fleet_version != step.fleet.version or step.orders.mode != "running":
            return
        self._adopt(plan, readings.time)

    def _adopt(self, plan: Plan, posed: float) -> None:
        currency, recorder = self.settings.portfolio.currency, self.surroundings.recorder
        self.made += 1
        self._last_prices = plan.solution.prices
        log.info("Plan %d: %s", self.made, one_line(plan, currency))
        self._faults.mend("failed_plan")
        self._shortfalls = _noticeable_shortfalls(plan)
        self._lacks = list(_lacks_of(plan))
        self._step.adopt(plan, self._clock())
        self._on_plan()
        recorder.record(measurements.of_plan(posed, plan))
        offers = list(measurements.open_offers(plan))
        recorder.later(partial(self._keep, plan, self.settings.portfolio, posed, offers))

    def _keep(self, plan: Plan, portfolio: Portfolio, posed: float, offers: list[tuple[str, float, float]]) -> None:
        """The summary settles the plan, which is too slow for the event loop in a large fleet."""
        self.surroundings.store.add_plan(posed, summary(plan, portfolio), offers)


def _lacks_of(plan: Plan) -> Iterator[Fault]:
    for site, reason in plan.left_out.items():
        yield Fault("unplanned_site", site, f"it is left to self-consumption, because {reason}")
    for stage, line in failure_lines(plan).items():
        yield Fault("failed_solver", stage, line)


def _noticeable_shortfalls(plan: Plan) -> list[Shortfall]:
    """A plan may be a sliver short of a commitment or of a load's need, with no alarm. Nor is imbalance a fault."""
    committed_kw = {each.rules.name: np.nanmax(each.committed_kw, initial=0) for each in plan.problem.products}
    return [
        each
        for each in plan.outcome.shortfalls
        if each.kind != "market" or each.peak_kw > NOTICEABLE_SHARE * committed_kw.get(each.name, np.inf)
        if each.kind != "load" or each.energy_kwh >= SLIVER_KWH
    ]
