"""Limits that give way, and how far a schedule goes past them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from vpp.planning.problem import Problem
from vpp.planning.replay.outcome import TOLERANCE, Shortfall


@dataclass(frozen=True)
class ReplayedLimit:
    """A limit gives way only as far as it would with no batteries. Flows are [site or feeder, slot]."""

    kind: Literal["site", "feeder", "event"]
    names: np.ndarray
    limit: str
    limit_kw: np.ndarray
    flow_kw: np.ndarray
    idle_flow_kw: np.ndarray

    def shortfalls(self, problem: Problem) -> Iterator[Shortfall]:
        for row in np.flatnonzero((self.flow_kw - self.limit_kw).max(axis=1) > TOLERANCE):
            yield shortfall(problem, self.kind, self.names[row], self.limit, self.flow_kw[row] - self.limit_kw[row])

    def breaches(self) -> Iterator[tuple[int, str]]:
        """Yields each row that the batteries take past the limit, with its fault."""
        suspects = np.flatnonzero(~((self.flow_kw - self.limit_kw).max(axis=1) <= TOLERANCE))
        allowed_kw = np.maximum(self.limit_kw[suspects], self.idle_flow_kw[suspects])
        for row, excess_kw in zip(suspects.tolist(), (self.flow_kw[suspects] - allowed_kw).max(axis=1), strict=True):
            if not excess_kw <= TOLERANCE:
                yield row, f"the batteries break the {self.limit} of {self.kind} {self.names[row]} by {excess_kw:.4f}"


def shortfall(
    problem: Problem, kind: Literal["site", "feeder", "market", "event"], name: str, limit: str, excess_kw: np.ndarray
) -> Shortfall:
    short = excess_kw > TOLERANCE
    energy_kwh = problem.slots.step_h * float(excess_kw[short].sum())
    return Shortfall(kind, name, limit, float(problem.slots.starts[short][0]), float(excess_kw.max()), energy_kwh)
