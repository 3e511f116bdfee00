"""What a solver is asked, and what it answers."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from vpp.fleet import Fleet
from vpp.markets import Product
from vpp.series.slots import Slots

Status = Literal["optimal", "feasible", "time_limit"]


@dataclass(frozen=True)
class Problem:
    slots: Slots
    fleet: Fleet
    soc: np.ndarray  # [battery], at the start
    load_kw: np.ndarray  # [site, slot]
    pv_kw: np.ndarray  # [site, slot]
    tariff_import_price: np.ndarray  # [tariff, slot], per kWh
    tariff_export_price: np.ndarray  # [tariff, slot], per kWh
    terminal_value_per_kwh: np.ndarray  # [battery]
    products: tuple[Product, ...] = ()

    @property
    def import_price(self) -> np.ndarray:
        """[site, slot]"""
        return self.tariff_import_price[self.fleet.sites.tariff]

    @property
    def export_price(self) -> np.ndarray:
        """[site, slot]"""
        return self.tariff_export_price[self.fleet.sites.tariff]

    @property
    def net_load_kw(self) -> np.ndarray:
        return self.load_kw - self.pv_kw

    @property
    def curtailable_kw(self) -> np.ndarray:
        return np.maximum(self.pv_kw, 0) * self.fleet.sites.pv_curtailable[:, None]

    @property
    def energy_kwh(self) -> np.ndarray:
        return self.soc * self.fleet.batteries.capacity_kwh

    @cached_property
    def price_scale(self) -> float:
        """The largest price in play. Tolerances and penalties are shares of it, so they suit any currency."""
        prices = [self.tariff_import_price, self.tariff_export_price, self.terminal_value_per_kwh]
        prices += [self.fleet.batteries.aging.cost_per_kwh, *(product.pay_per_kw_h for product in self.products)]
        return max(float(np.abs(price).max()) for price in prices) or 1.0


@dataclass(frozen=True)
class Schedule:
    """The decisions. All else in a plan follows from them."""

    battery_kw: np.ndarray  # [battery, slot]
    curtailed_kw: np.ndarray  # [site, slot]
    band_kw: Mapping[str, np.ndarray]  # for each product, [battery, slot]
    offer_kw: Mapping[str, np.ndarray]  # for each product, [block]; of a commitment, the part that is backed


@dataclass(frozen=True)
class Solution:
    schedule: Schedule
    worth_per_kwh: np.ndarray  # [battery, slot]: the value of one more stored kWh at the slot's end
    solver: str
    status: Status
    gap_cost: float | None  # how much cheaper the best plan may be, where that is known
