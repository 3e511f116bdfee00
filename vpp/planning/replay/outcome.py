"""What a replay finds."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

TOLERANCE = 1e-3  # kW or kWh
SLIVER_KWH = 0.01  # a load that lacks less than this is not worth an alarm


@dataclass(frozen=True)
class Shortfall:
    """A limit or a commitment that the plan could not keep."""

    kind: Literal["site", "feeder", "market", "event", "load"]
    name: str
    limit: str
    start: float  # of the first slot in which it gives way
    peak_kw: float
    energy_kwh: float

    def __str__(self) -> str:
        if self.kind == "load":
            amount = f"{self.energy_kwh:.2f}" if self.energy_kwh >= SLIVER_KWH else f"under {SLIVER_KWH}"
            return f"load {self.name} gets {amount} kWh less than it needs"
        return f"{self.kind} {self.name} misses its {self.limit} by up to {self.peak_kw:.3f} kW"


@dataclass(frozen=True)
class Costs:
    bills: float
    aging: float
    regulation_wear: float
    revenue: Mapping[str, float]
    stored_energy_value: float
    idle: float
    peak_charges: float
    calendar_aging: float  # no plan changes it, so it is no part of the total
    shed: float = 0.0

    @property
    def total(self) -> float:
        paid = self.bills + self.peak_charges + self.aging + self.regulation_wear + self.shed
        return paid - sum(self.revenue.values()) - self.stored_energy_value

    @property
    def value(self) -> float:
        return self.idle - self.total


@dataclass(frozen=True)
class Outcome:
    energy_kwh: np.ndarray  # [battery, edge]
    grid_kw: np.ndarray  # [site, slot]
    aging_cost: np.ndarray  # [battery, slot]
    traded_kw: np.ndarray  # [slot]: given beyond the baseline, and not paid for by an event
    costs: Costs
    shortfalls: tuple[Shortfall, ...]
    faults: tuple[str, ...]  # a schedule with any must not be dispatched
    faulty_sites: Mapping[int, str]  # for the row of each site that broke a rule of its own, the first
    faulty_feeders: Mapping[int, str]  # likewise

    @property
    def missed_limits_kwh(self) -> float:
        """Returns the energy of every shortfall but the markets'."""
        return sum(short.energy_kwh for short in self.shortfalls if short.kind != "market")
