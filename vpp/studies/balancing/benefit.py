"""What each use of the batteries earns, against what they cost."""

from dataclasses import dataclass, replace
from zoneinfo import ZoneInfo

import numpy as np

from vpp.backtest.accounts import energy_bills, peak_charges, periods
from vpp.backtest.strategies import plan_with_foresight
from vpp.config.settings import Settings
from vpp.model.fleet import EVERY_MARKET
from vpp.planning.problem import Problem
from vpp.studies.balancing.operation import Operation
from vpp.studies.findings import Row, ratio
from vpp.studies.ratings import calendar_cost_per_year


@dataclass(frozen=True)
class BalancingMarket:
    """Figures are means over the homes, for the whole period. Only local flows are billed at the tariff."""

    problem: Problem
    zone: ZoneInfo
    spot: np.ndarray  # [slot], per kWh
    balancing: np.ndarray

    def activated(self, threshold_per_mwh: float) -> np.ndarray:
        premium_per_mwh = (1000 * (self.balancing - self.spot)).round(6)
        return (premium_per_mwh > 0) & (premium_per_mwh >= threshold_per_mwh)

    def by_rule(self, self_consumption: bool, band_kw: float | None, thresholds: list[float | None]) -> list[Row]:
        """A row for each threshold. None makes no bids."""
        operation = Operation(self.problem, np.inf if band_kw is None else band_kw)
        local, rows = operation.local(self_consumption), []
        kept = self.problem.terminal_value_per_kwh @ (local.energy_kwh[:, -1] - local.energy_kwh[:, 0])
        headroom_kw = self._headroom_kw(local.power_kw)
        for threshold in thresholds:
            traded_kw, earned = 0 * local.power_kw, 0.0
            if threshold is not None:
                bids = operation.bids(local, activated := self.activated(threshold), headroom_kw)
                traded_kw, price = bids.power_kw, np.where(activated, self.balancing, self.spot)
                earned = self._sales(traded_kw, price) + bids.energy_kwh[:, -1].sum() * max(self.spot.mean(), 0)
            rows.append(self._row(local.power_kw, traded_kw, kept, earned))
        return rows

    def arbitrage(self, settings: Settings) -> list[Row]:
        """The planner trades at spot with foresight, where that pays for the aging."""
        free = np.zeros_like(self.problem.tariff_import_price)
        problem = replace(self.problem, tariff_import_price=free, tariff_export_price=free, peak=None)
        sites = replace(problem.fleet.sites, enrolment=np.full(len(problem.fleet.sites), EVERY_MARKET))
        problem = replace(problem, fleet=replace(problem.fleet, sites=sites))
        traded_kw = plan_with_foresight(settings, replace(problem, energy_price=self.spot)).schedule.battery_kw
        return [self._row(0 * traded_kw, traded_kw, 0.0, self._sales(traded_kw, self.spot))]

    def _headroom_kw(self, local_kw: np.ndarray) -> np.ndarray:
        """[site, slot]: where a month's peak is charged for, no recharging sets a new one."""
        problem, month = self.problem, periods(self.problem, self.zone, "%Y-%m")[1]
        grid_kw = problem.net_load_kw - problem.fleet.by_site @ local_kw
        peak_kw = np.maximum.reduceat(grid_kw, np.searchsorted(month, np.unique(month)), axis=1).clip(0)[:, month]
        return np.where(problem.peak is not None and problem.peak.price_per_kw[:, None] > 0, peak_kw - grid_kw, np.inf)

    def _sales(self, power_kw: np.ndarray, price: np.ndarray) -> float:
        return self.problem.slots.step_h * float(power_kw.sum(axis=0) @ price)

    def _row(self, local_kw: np.ndarray, traded_kw: np.ndarray, kept: float, earned: float) -> Row:
        problem, fleet, hours, power_kw = (
            self.problem,
            self.problem.fleet,
            self.problem.slots.step_h,
            local_kw + traded_kw,
        )
        idle_kw, homes = problem.net_load_kw, len(fleet.sites)
        billed_kw, grid_kw = idle_kw - fleet.by_site @ local_kw, idle_kw - fleet.by_site @ power_kw
        idle_bills, bills = (energy_bills(problem, kw, np.maximum(kw, 0)).sum() for kw in (idle_kw, billed_kw))
        idle_peaks, peaks = (peak_charges(problem, kw, self.zone).sum() for kw in (idle_kw, grid_kw))
        parts = {"bills_saved": idle_bills - bills + kept, "peak_saved": idle_peaks - peaks, "traded": earned}

        # Equation 4: a battery costs its cycling or its time, whichever is more.
        cycling = hours * fleet.batteries.aging.hourly_cost(power_kw).sum(axis=1)
        calendar = calendar_cost_per_year(fleet.batteries) * hours * len(problem.slots) / 8760
        benefit, cost = sum(parts.values()) / homes, np.maximum(cycling, calendar).sum() / homes
        return {
            "benefit": benefit,
            "cost": cost,
            "benefit_cost_ratio": ratio(benefit, cost),
            "ratio_to_cycling": ratio(benefit, cycling.sum() / homes),
            "discharged_kwh": hours * np.maximum(power_kw, 0).sum() / homes,
            "peak_kw": grid_kw.max(axis=1).mean(),
            **{name: amount / homes for name, amount in parts.items()},
        }
