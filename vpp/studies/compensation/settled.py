"""What the service itself would make of some rates: its planner runs the fleet, and `vpp settle`'s code pays for it."""

import numpy as np

from vpp.backtest.strategies import plan_with
from vpp.config.settings import Settings
from vpp.metering.flows import Flows, Source
from vpp.planning.plan import Plan
from vpp.series.slots import Slots


def planned_flows(settings: Settings, span: Slots) -> Flows:
    return flows_of(plan_with(settings, settings.problem_over(span)))


def flows_of(plan: Plan) -> Flows:
    hours, grid_kw, soc = plan.problem.slots.step_h, plan.outcome.grid_kw, plan.soc
    return Flows(
        plan.problem.slots,
        imported_kwh=hours * np.maximum(grid_kw, 0),
        exported_kwh=hours * np.maximum(-grid_kw, 0),
        curtailed_kwh=hours * plan.schedule.curtailed_kw,
        source=np.full(grid_kw.shape, Source.SIMULATION),
        in_service=np.ones(grid_kw.shape),
        battery_kwh=hours * plan.schedule.battery_kw,
        aging_cost=plan.outcome.aging_cost,
        start_soc=soc[:, :-1],
        end_soc=soc[:, 1:],
    )
