"""A capacity product: its standing rules, and its blocks and pay over one horizon."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

Block = tuple[str, float]  # a market, and a block's start
Method = Literal["three-part", "three-part-by-correlation", "precision"]  # of scoring the response to a signal

# The mean absolute value of PJM's fast signal on two days of 2020. It was 0.22 in 2016; the deeper one is safer.
DEFAULT_MEAN_SIGNAL = 0.5


@dataclass(frozen=True)
class Rules:
    name: str
    two_way: bool  # a band of regulation goes both ways; one of reserve goes only up
    block_s: float
    backing_h: float
    min_offer_kw: float = 0.0
    max_offer_kw: float = math.inf
    gate_closure_s: float | None = None
    offer_step_kw: float = 0.0


@dataclass(frozen=True)
class Product:
    rules: Rules
    pay_per_kw_h: np.ndarray  # [slot], for the offer
    wear_per_kw_h: np.ndarray  # [battery, slot or 1], for the band held
    block: np.ndarray  # [slot], an index into the two below
    block_start: np.ndarray
    committed_kw: np.ndarray  # the award of a block whose gate has closed; NaN while the offer is still a choice

    @property
    def open(self) -> np.ndarray:
        return np.isnan(self.committed_kw)

    @property
    def first_slot(self) -> np.ndarray:
        """[block]"""
        return np.searchsorted(self.block, np.arange(len(self.block_start)))


def regulation_pay(
    performance_score: np.ndarray, capacity_price: np.ndarray, mileage_ratio: np.ndarray, performance_price: np.ndarray
) -> np.ndarray:
    """PJM's credit, in the unit of the two prices."""
    return performance_score * (capacity_price + mileage_ratio * performance_price)


def regulation_wear(
    mean_signal: float,
    aging_per_kwh: np.ndarray,
    charge_efficiency: np.ndarray,
    discharge_efficiency: np.ndarray,
    energy_price: np.ndarray,
) -> np.ndarray:
    """The aging and losses of following the signal, per kW of band and hour.

    A kW of band passes `mean_signal` kWh an hour, half of it each way, and what the round trip loses is bought back.
    """
    lost_kwh = mean_signal / 2 * (1 / (charge_efficiency * discharge_efficiency) - 1)
    return mean_signal * aging_per_kwh + lost_kwh * np.maximum(energy_price, 0)
