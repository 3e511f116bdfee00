"""Counts the sites and the solvers that a backtest's plans had to do without."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from vpp.planning.plan import Plan
from vpp.series.slots import stamp


@dataclass
class Omissions:
    """Each entry has the number of plans, and the start and the reason of the first."""

    left_out: dict[str, dict[str, Any]] = field(default_factory=dict)  # by site
    failures: dict[str, dict[str, Any]] = field(default_factory=dict)  # by stage

    def add(self, plan: Plan) -> None:
        start = plan.problem.slots.start
        _count(self.left_out, "site", plan.left_out.items(), start)
        _count(self.failures, "stage", plan.failures.items(), start)


def _count(entries: dict[str, dict[str, Any]], key: str, reasons: Iterable[tuple[str, str]], start: float) -> None:
    for name, reason in reasons:
        entries.setdefault(name, {key: name, "reason": reason, "start": stamp(start), "plans": 0})["plans"] += 1
