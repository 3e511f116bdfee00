"""The fleet with its tariffs and markets, from which each horizon's `Problem` is cut."""

from collections.abc import Iterable
from dataclasses import dataclass
from zoneinfo import ZoneInfo

import numpy as np

from vpp.errors import InputError
from vpp.fleet import Fleet
from vpp.markets import DEFAULT_MEAN_SIGNAL, Product, Rules, regulation_pay, regulation_wear
from vpp.planning.problem import Problem
from vpp.series.prices import Constant, Series
from vpp.series.slots import Slots, period_start


@dataclass(frozen=True)
class Tariff:
    name: str
    import_price: Series
    export_price: Series


@dataclass(frozen=True)
class Market:
    """Prices are per kW and hour. Reserve has only the first."""

    rules: Rules
    capacity_price: Series
    performance_price: Series = Constant(0.0)  # noqa: RUF009 (frozen)
    mileage_ratio: Series = Constant(0.0)  # noqa: RUF009
    performance_score: Series = Constant(1.0)  # noqa: RUF009
    wear_per_kw_h: float | None = 0.0  # None derives it from `mean_signal`
    mean_signal: float = DEFAULT_MEAN_SIGNAL

    @property
    def series(self) -> tuple[Series, Series, Series, Series]:
        return self.performance_score, self.capacity_price, self.mileage_ratio, self.performance_price


@dataclass(frozen=True)
class Portfolio:
    fleet: Fleet
    tariffs: tuple[Tariff, ...]
    markets: tuple[Market, ...]
    zone: ZoneInfo
    currency: str
    interval_s: float
    horizon_slots: int
    terminal_value_per_kwh: float | None

    def horizon(self, start: float) -> Slots:
        return Slots(start, self.interval_s, self.horizon_slots)

    def slot_start(self, time: float) -> float:
        return float(period_start(np.array([time]), self.interval_s, self.zone)[0])

    def price_gaps(self, slots: Slots, now: float) -> list[InputError]:
        series = [price for tariff in self.tariffs for price in (tariff.import_price, tariff.export_price)]
        series += [price for market in self.markets for price in market.series]
        return [gap for price in series if (gap := price.gap(slots, now)) is not None]

    def priced_slots(self, slots: Slots, now: float) -> np.ndarray:
        """[site]: how many slots have both prices, counted from the first."""
        missing = np.isnan(np.add(*self._tariff_prices(slots, now)))
        return np.where(missing.any(axis=1), missing.argmax(axis=1), len(slots))[self.fleet.sites.tariff]

    def problem(
        self,
        slots: Slots,
        now: float,
        soc: np.ndarray,
        load_kw: np.ndarray,
        pv_kw: np.ndarray,
        in_service: np.ndarray | None = None,
    ) -> Problem:
        """Sites in service must have their prices. Pass `in_service` when the plan is for a live fleet."""
        fleet = self.fleet if in_service is None else self.fleet.serving(in_service)
        import_price, export_price = (np.nan_to_num(prices) for prices in self._tariff_prices(slots, now))
        tariff = fleet.sites.tariff[fleet.batteries.site]
        if self.terminal_value_per_kwh is None:
            terminal_value = derived_terminal_value(import_price, export_price)[tariff]
        else:
            terminal_value = np.full(len(tariff), self.terminal_value_per_kwh)
        energy_price = import_price.mean(axis=1)[tariff]
        products = (self._product(m, slots, now, energy_price, live=in_service is not None) for m in self.markets)
        return Problem(slots, fleet, soc, load_kw, pv_kw, import_price, export_price, terminal_value, tuple(products))

    def _tariff_prices(self, slots: Slots, now: float) -> tuple[np.ndarray, np.ndarray]:
        def stack(prices: Iterable[Series]) -> np.ndarray:
            return np.array([price.mean(slots, now) for price in prices])

        return stack(t.import_price for t in self.tariffs), stack(t.export_price for t in self.tariffs)

    def _product(self, market: Market, slots: Slots, now: float, energy_price: np.ndarray, live: bool) -> Product:
        """A block past its gate, or with a price missing, is committed to nothing. Live, a gate closes by the start."""
        rules = market.rules
        pay = regulation_pay(*(series.mean(slots, now) for series in market.series))
        block_start, block = np.unique(period_start(slots.starts, rules.block_s, self.zone), return_inverse=True)
        closed = np.bincount(block, np.isnan(pay)) > 0
        if live:
            closed |= block_start - (rules.gate_closure_s or 0) <= now
        elif rules.gate_closure_s is not None:
            closed |= block_start - rules.gate_closure_s < now
        wear = self._wear(market, energy_price)[:, None]
        return Product(rules, np.nan_to_num(pay), wear, block, block_start, np.where(closed, 0.0, np.nan))

    def _wear(self, market: Market, energy_price: np.ndarray) -> np.ndarray:
        batteries = self.fleet.batteries
        if market.wear_per_kw_h is not None:
            return np.full(len(batteries), market.wear_per_kw_h)
        widest_band_kw = np.minimum(batteries.max_charge_kw, batteries.max_discharge_kw)
        aging_per_kwh = batteries.aging.mean_cost_per_kwh(market.mean_signal * widest_band_kw)
        return regulation_wear(
            market.mean_signal, aging_per_kwh, batteries.charge_efficiency, batteries.discharge_efficiency, energy_price
        )


def derived_terminal_value(import_price: np.ndarray, export_price: np.ndarray) -> np.ndarray:
    """Halfway between each tariff's usual two prices: too little to buy for, and too much to sell for."""
    return np.maximum((np.median(import_price, axis=1) + np.median(export_price, axis=1)) / 2, 0)
