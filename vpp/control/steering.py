"""Holds the sum of the fleet's base power to its nomination, over each interval."""

from dataclasses import dataclass

import numpy as np

from vpp.control.limits import DOWN, UP, Limit
from vpp.control.outside import Baseline, OutsideRun
from vpp.control.situation import Situation
from vpp.model.absent import or_zero
from vpp.model.rank import Rule
from vpp.model.rows import RowState, per_site
from vpp.planning.baseline import own_use_kw
from vpp.planning.portfolio import Portfolio
from vpp.series.slots import Slots

_QUICKEST_H = 60 / 3600  # in which a miss is made up; several times the delay of a slow device, so it cannot swing


@dataclass(frozen=True)
class Given:
    """What the controller knows of the present step."""

    nominated_kw: float | None
    shifted_kw: np.ndarray  # [site]: what its flexible loads draw beyond what they would by themselves
    activated_kw: float  # what the fleet gives for its awards, which is no part of its trade


class Steering(RowState):
    """It follows the outside batteries wherever a payment or a trade counts from them, also with no nomination."""

    _given_kwh: np.ndarray = per_site(0.0)  # in this interval

    def __init__(self, portfolio: Portfolio) -> None:
        super().__init__(fleet := portfolio.fleet)
        self.outside = OutsideRun(fleet, portfolio.interval_s, portfolio.zone)
        self._since = self._counted = np.nan
        self._activated_kwh = 0.0
        self.serve(portfolio)

    def serve(self, portfolio: Portfolio) -> None:
        self._portfolio = portfolio
        self.needed = portfolio.energy_price is not None or portfolio.rates.usage_per_kwh > 0
        self._trading: np.ndarray | None = None

    def limits(self, now: Situation, given: Given) -> list[Limit]:
        """Returns a bound from either side on the trading batteries' base power, if there is a nomination to keep."""
        if not self.needed:
            return []
        flows = now.flows
        unbacked_kw = 0.0 if flows.unbacked_kw is None else self._unbacked_kw(flows.unbacked_kw, given.shifted_kw)
        wanted_kw = own_use_kw(self.fleet.sites, flows.net_load_kw - given.shifted_kw, flows.pv_kw, unbacked_kw)
        net_load_kw = np.where(now.capability.dispatchable, wanted_kw, np.nan)
        baseline = self.outside.observe(now.readings, net_load_kw)
        if given.nominated_kw is None:
            return []
        shifted_kw = given.shifted_kw * self._portfolio.supplied
        self._count(now, given, shifted_kw)
        counted = self._trading_sites(now.readings.time) & ~np.isnan(baseline.rest_kw)
        target_kw = given.nominated_kw + (baseline.rest_kw + shifted_kw)[counted].sum()
        target_kw += self._owed_kwh(now, given.nominated_kw, baseline, counted) / max(baseline.hours_left, _QUICKEST_H)
        group = counted[self.fleet.batteries.site].astype(int)
        return [Limit(Rule.NOMINATION, sign, group, np.array([np.inf, sign * target_kw])) for sign in (UP, DOWN)]

    def _unbacked_kw(self, drawn_kw: np.ndarray, shifted_kw: np.ndarray) -> np.ndarray:
        """[site]: what its loads that may not use a battery would draw by themselves, if the whole shift is theirs."""
        loads = self.fleet.loads
        most_kw = self.fleet.sum_of_loads(loads.max_kw * ~loads.may_use_battery)
        return np.clip(np.maximum(drawn_kw, 0) - shifted_kw, 0, most_kw)

    def _count(self, now: Situation, given: Given, shifted_kw: np.ndarray) -> None:
        time = now.readings.time
        if self._since != self.outside.start:
            self._since = self._counted = self.outside.start
            self._given_kwh, self._activated_kwh, self._trading = np.zeros(len(self.fleet.sites)), 0.0, None
        hours, self._counted = max(time - self._counted, 0) / 3600, time
        self._given_kwh = self._given_kwh + hours * (self.fleet.by_site @ or_zero(now.readings.battery_kw) - shifted_kw)
        self._activated_kwh += hours * given.activated_kw

    def _owed_kwh(self, now: Situation, nominated_kw: float, baseline: Baseline, counted: np.ndarray) -> float:
        traded_kwh = (self._given_kwh - baseline.so_far_kwh)[counted].sum() - self._activated_kwh
        return float(nominated_kw * (now.readings.time - self._since) / 3600 - traded_kwh)

    def _trading_sites(self, time: float) -> np.ndarray:
        if self._trading is None:
            portfolio = self._portfolio
            on_bill = portfolio.spread_on_bill(Slots(time, portfolio.interval_s, 1))
            self._trading = portfolio.fleet.sites.enrolled_in("energy") & ~on_bill
        return self._trading
