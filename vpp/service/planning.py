"""Makes one plan after another, when each is wanted."""

import asyncio
import logging
from collections.abc import Awaitable, Callable

from vpp.config.settings import Settings
from vpp.planning.plan import Plan, PlanningError
from vpp.planning.problem import Problem
from vpp.reports.summary import one_line
from vpp.service.surroundings import Surroundings

log = logging.getLogger("vpp")

_RETRY_S = 30.0


class Planning:
    """`pose` gives the present problem, or None if there is nothing to plan. `adopt` is given each plan."""

    def __init__(
        self,
        settings: Settings,
        surroundings: Surroundings,
        pose: Callable[[], Awaitable[Problem | None]],
        adopt: Callable[[Plan], None],
    ) -> None:
        self._settings = settings
        self._faults = surroundings.faults
        self._clock = surroundings.clock
        self._solver = surroundings.solver
        self._pose = pose
        self._adopt = adopt
        self._elapsed = asyncio.get_running_loop().time
        self._task: asyncio.Task[None] | None = None
        self._wanted = False
        self._edition = 0
        self._tried = self._wanted_since = self._elapsed()
        self.plan: Plan | None = None
        self.made = 0

    @property
    def time_limit_s(self) -> float:
        return self._settings.time_limit_s or min(max(self._settings.portfolio.interval_s / 2, 10), 300)

    @property
    def late_s(self) -> float:
        """How long a plan has been awaited beyond its time limit and its process's start."""
        return max(self._elapsed() - self._wanted_since - self.time_limit_s - 10, 0) if self._busy else 0.0

    def want(self) -> asyncio.Task[None]:
        """Plan now, or again once the plan in hand is done. The task ends when the plan has been adopted."""
        self._wanted = True
        if self._task is None or self._task.done():
            self._wanted_since = self._elapsed()
            self._task = asyncio.create_task(self._plan_while_wanted())
        return self._task

    def catch_up(self) -> None:
        """Plan again after a failure, or a step of the clock that the schedule missed."""
        current = self.plan is not None and self.plan.problem.slots.holding(self._clock()) == 0
        if (
            not current
            and not self._busy
            and self._elapsed() - self._tried > min(_RETRY_S, self._settings.portfolio.interval_s)
        ):
            self.want()

    def discard(self, settings: Settings) -> None:
        """Drop the plan, and any that is being made."""
        self._settings, self.plan, self._edition = settings, None, self._edition + 1

    def close(self) -> None:
        if self._task is not None:
            self._task.cancel()
        self._solver.close()

    @property
    def _busy(self) -> bool:
        return self._task is not None and not self._task.done()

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
        edition = self._edition
        self._faults.mend("missing_prices")
        if (problem := await self._pose()) is None:
            return
        plan = await self._solver.plan(
            problem, self.time_limit_s, None if self.plan is None else self.plan.solution.prices
        )
        if edition != self._edition:
            return
        has_fallback = self.plan is not None and self.plan.problem.slots.holding(self._clock()) is not None
        if plan.solution.solver == "milp" and plan.gap is None and has_fallback:
            raise PlanningError(f"the solver found nothing in {self.time_limit_s:g} s")

        self.plan, self.made = plan, self.made + 1
        log.info("Plan %d: %s", self.made, one_line(plan, self._settings.portfolio.currency))
        self._faults.mend("failed_plan")
        self._faults.mend("shortfall")
        if shortfalls := plan.outcome.shortfalls:
            self._faults.report("shortfall", None, "; ".join(map(str, shortfalls[:5])))
        self._adopt(plan)
