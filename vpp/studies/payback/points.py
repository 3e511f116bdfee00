"""The payback of one design at one set of prices, in each scenario and for each owner of the PV."""

from dataclasses import dataclass, replace

import numpy as np

from vpp.config.settings import Settings
from vpp.model import battery
from vpp.series.slots import DAY_S
from vpp.studies.findings import Cell, Row
from vpp.studies.payback.microgrid import OWNERS, SCENARIOS, Capital, Design, Microgrid, Neighbourhood
from vpp.studies.payback.prices import MicrogridPrices

NEVER = "never"


@dataclass(frozen=True)
class DesignPoint:
    homes: Neighbourhood
    design: Design
    prices: MicrogridPrices
    capital: Capital

    def sized(self, size: str, value: float) -> "DesignPoint":
        return replace(self, design=replace(self.design, **{size: value}))  # type: ignore[arg-type]

    def priced(self, price: str, factor: float) -> "DesignPoint":
        """`peak` is both of the peak's prices."""
        names = ("peak_buy", "peak_sell") if price == "peak" else (price,)
        return replace(self, prices=replace(self.prices, **{n: factor * getattr(self.prices, n) for n in names}))

    def rows(self, optimiser: Settings | None = None) -> list[Row]:
        """By Algorithm 1, or by the planner of these settings."""
        prices, slots = self.prices, self.homes.slots
        grid, years = Microgrid.of(self.homes, self.design, prices.peak), (slots.end - slots.start) / DAY_S / 365
        battery_kw = grid.by_rule_kw(prices.peak) if optimiser is None else grid.optimised_kw(prices, optimiser)
        batteries = grid.fleet.batteries
        inverter_kw = max(batteries.max_charge_kw[0], batteries.max_discharge_kw[0])
        drawn_kwh = battery.drawn_kwh(batteries, np.maximum(battery_kw, 0).sum(axis=1), slots.step_h)
        return [
            {
                "pv_owner": owner,
                "scenario": scenario,
                "capital": (capital := self.capital.of(self.design, inverter_kw, owner)),
                "yearly_income": income / years,
                "payback_years": payback_years(capital, income / years),
                "yearly_cycles": kwh / (self.design.battery_kwh or 1) / years,
            }
            for owner in OWNERS
            for scenario, income, kwh in zip(SCENARIOS, grid.income(battery_kw, prices, owner), drawn_kwh, strict=True)
        ]


def payback_years(capital: float, yearly_income: float) -> Cell:
    """Equation 1. An income that rounds to nothing is none."""
    return capital / yearly_income if yearly_income >= 0.005 else NEVER
