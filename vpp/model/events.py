"""Demand-response events: for a while, a limit on what a feeder or the whole fleet draws."""

import math
from dataclasses import dataclass

import numpy as np

WHOLE_FLEET = -1


@dataclass(frozen=True)
class Event:
    """It has a limit, or a reduction from the baseline, which is what the sites would draw with no batteries."""

    name: str
    start: float
    end: float
    feeder: int = WHOLE_FLEET
    limit_kw: float = math.inf
    reduction_kw: float = -math.inf
    price_per_kwh: float = 0.0

    def covers(self, feeder: np.ndarray) -> np.ndarray:
        """[site], given each site's feeder."""
        return (feeder == self.feeder) | (self.feeder == WHOLE_FLEET)

    def during(self, edges: np.ndarray) -> np.ndarray:
        """[slot]: the share of each slot that it lasts."""
        return np.clip(np.minimum(edges[1:], self.end) - np.maximum(edges[:-1], self.start), 0, None) / np.diff(edges)

    def most_kw(self, baseline_kw: np.ndarray, edges: np.ndarray) -> np.ndarray:
        """[slot]; infinite in a slot that it does not touch."""
        return np.where(self.during(edges) > 0, np.minimum(self.limit_kw, baseline_kw - self.reduction_kw), np.inf)

    def revenue(self, baseline_kw: np.ndarray, flow_kw: np.ndarray, edges: np.ndarray) -> float:
        """Delivery is paid up to what was asked."""
        asked_kw = np.maximum(baseline_kw - self.most_kw(baseline_kw, edges), 0)
        hours = self.during(edges) * np.diff(edges) / 3600
        return self.price_per_kwh * float(np.clip(baseline_kw - flow_kw, 0, asked_kw) @ hours)
