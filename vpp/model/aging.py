"""What using a battery costs: a convex, piecewise linear function of its power."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

# Home batteries run below 1 C, so that is where the curve is cut finely.
_DERIVED_C_RATES = (0.0, 0.125, 0.25, 0.5, 1.0, 2.0)


class Segment(NamedTuple):
    up_to_c_rate: float
    cost_per_kwh: float


def cycle_life_segments(
    replacement_cost_per_kwh: float,
    cycle_life: float,
    depth_of_discharge: float,
    rate_stress_exponent: float,
    reference_c_rate: float,
) -> list[Segment]:
    """Spread the cost of a new battery over the energy that it will pass, in and out.

        cost per kWh at C-rate x = replacement / (2 * cycles * depth) * (x / reference) ** exponent

    The segments join points of the hourly cost, `x` times that.
    """
    cost_per_kwh = replacement_cost_per_kwh / (2 * cycle_life * depth_of_discharge)
    if rate_stress_exponent == 0:
        return [Segment(math.inf, cost_per_kwh)]
    hourly = [(x, x * cost_per_kwh * (x / reference_c_rate) ** rate_stress_exponent) for x in _DERIVED_C_RATES]
    *segments, last = (Segment(x1, (y1 - y0) / (x1 - x0)) for (x0, y0), (x1, y1) in pairwise(hourly))
    return [*segments, Segment(math.inf, last.cost_per_kwh)]


@dataclass(frozen=True)
class Aging:
    """Curves as [battery, segment]. A segment runs from its `from_kw` to the next one's; the last has no end."""

    from_kw: np.ndarray
    cost_per_kwh: np.ndarray

    @classmethod
    def of(cls, curves: Sequence[Sequence[Segment]], curve: np.ndarray, capacity_kwh: np.ndarray) -> "Aging":
        """Give each battery the curve that `curve` indexes. Shorter curves repeat their last segment."""
        width = max(len(curves[index]) for index in np.unique(curve))
        picks = [np.minimum(np.arange(width), len(segments) - 1) for segments in curves]
        starts = [np.array([0.0, *(s.up_to_c_rate for s in c)])[pick] for c, pick in zip(curves, picks, strict=True)]
        costs = [np.array([s.cost_per_kwh for s in c])[pick] for c, pick in zip(curves, picks, strict=True)]
        return cls(np.array(starts)[curve] * capacity_kwh[:, None], np.array(costs)[curve])

    @cached_property
    def surcharge_per_kwh(self) -> np.ndarray:
        """What each segment adds to the one before."""
        return np.diff(self.cost_per_kwh, prepend=0.0)

    @cached_property
    def cost_rank(self) -> np.ndarray:
        """Each battery's place by the cost of its gentlest use. Those that cost the same share a place."""
        return np.unique(self.cost_per_kwh[:, 0], return_inverse=True)[1]

    def hourly_cost(self, power_kw: np.ndarray) -> np.ndarray:
        """The cost of an hour at this power, in either direction. The first axis is the battery."""
        magnitude_kw = np.abs(power_kw).T
        cost = np.zeros_like(magnitude_kw, dtype=float)
        for from_kw, surcharge in zip(self.from_kw.T, self.surcharge_per_kwh.T, strict=True):
            cost += surcharge * np.maximum(magnitude_kw - from_kw, 0)
        return cost.T

    def mean_cost_per_kwh(self, power_kw: np.ndarray) -> np.ndarray:
        magnitude_kw = np.maximum(np.abs(power_kw), 1e-9)
        return self.hourly_cost(magnitude_kw) / magnitude_kw

    def power_paid_for_kw(self, margin_per_kwh: np.ndarray) -> np.ndarray:
        """The power up to which each further kWh earns at least its aging."""
        return np.where(self.cost_per_kwh > margin_per_kwh[:, None], self.from_kw, np.inf).min(axis=1)

    def __getitem__(self, rows: np.ndarray | slice) -> "Aging":
        return Aging(self.from_kw[rows], self.cost_per_kwh[rows])
