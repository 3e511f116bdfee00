"""The fleet with its tariffs and markets, from which each horizon's `Problem` is cut."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from vpp.forecast.prices import Fed, Published
from vpp.model.battery import round_trip_efficiency
from vpp.model.events import Event
from vpp.model.fleet import Fleet, market_bit
from vpp.model.loads import Loads, Needs
from vpp.model.products import Block, Product, capacity_pay, signal_wear
from vpp.model.rates import Rates
from vpp.model.so_far import SoFar
from vpp.planning.bids import FixedBid, with_bids
from vpp.planning.day_ahead import DayAhead
from vpp.planning.markets import Market, Tariff
from vpp.planning.problem import Objective, Problem
from vpp.planning.running_terms import allowances_of, peak_charge_of, solar_credit_of, usual_days
from vpp.series.prices import Retail, Series
from vpp.series.slots import DAY_S, Slots, period_start, span
from vpp_drivers.errors import InputError

_LAST_PLANS = 4  # any of them may be the last that is ready before a gate
_BLOCKS_OF_TRUST = 3  # the configured score counts for this many measured ones
_HIGHEST_C_RATE = 20  # kW for each kWh; a home battery has about 0.5, and the same in watts 500


@dataclass(frozen=True)
class Standing:
    """What the next plan must take as given."""

    committed_kw: Mapping[Block, float] = field(default_factory=dict)
    scores: tuple[float, ...] = ()  # of the latest blocks that were scored
    so_far: SoFar = field(default_factory=SoFar)
    lead_kwh: np.ndarray | None = None  # [battery]: how much more it would hold outside the programme
    fixed_bids: tuple[FixedBid, ...] = ()
    nominated_kw: Callable[[Slots], np.ndarray] | None = None  # gives NaN for a slot that is still a choice


_NO_STANDING = Standing()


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
    energy_price: Series | None = None
    balancing: Market | None = None
    events: tuple[Event, ...] = ()
    offer_confidence: float = 0.9
    rates: Rates = field(default_factory=Rates)
    objective: Objective = "after-payments"
    day_ahead: DayAhead | None = None

    @property
    def loads(self) -> Loads:
        return self.fleet.loads

    @property
    def markets_by_name(self) -> dict[str, Market]:
        """The capacity products, and balancing if it is sold."""
        return {market.rules.name: market for market in (*self.markets, self.balancing) if market}

    @property
    def peak_price_per_kw(self) -> np.ndarray:
        """[site]"""
        return np.array([tariff.peak_price_per_kw for tariff in self.tariffs])[self.fleet.sites.tariff]

    @property
    def instant_netting(self) -> np.ndarray:
        """[site]"""
        return np.array([tariff.instant_netting for tariff in self.tariffs])[self.fleet.sites.tariff]

    @property
    def supplied(self) -> np.ndarray:
        """[site]: the aggregator is its supplier. A site that stays out of the energy market is repaid instead."""
        return self.fleet.sites.enrolled_in("energy") & (
            self.rates.contract == "supplier" and self.energy_price is not None
        )

    def on_spot(self, slots: Slots) -> np.ndarray:
        """[tariff, slot]: it follows the wholesale price, so the market's spread is already on its sites' bills."""
        return np.array([tariff.on_spot.mean(slots, slots.end) > 0 for tariff in self.tariffs])

    def spread_on_bill(self, slots: Slots) -> np.ndarray:
        """[site]: it is enrolled in the energy market but trades nothing, since its tariff follows that price."""
        sites = self.fleet.sites
        return self.on_spot(slots)[sites.tariff].any(axis=1) & sites.enrolled_in("energy") & ~self.supplied

    @property
    def is_called_on(self) -> bool:
        """A recorded signal, calls or activations have to be followed step by step."""
        return self.balancing is not None or any(market.recorded is not None for market in self.markets)

    def warnings(self) -> list[str]:
        """Returns what is allowed, but can hardly be meant."""
        return [*self._doubts_of_horizon(), *self._doubts_of_sizes()]

    def _doubts_of_horizon(self) -> Iterator[str]:
        """An offer is made only for a block that a plan sees whole before its gate closes."""
        horizon_s, loads = self.interval_s * self.horizon_slots, self.loads
        window_s = float(np.max(loads.closes_s - loads.opens_s, initial=0, where=loads.energy_kwh < np.inf))
        if window_s > horizon_s:
            yield f"the horizon is shorter than a load's window, so it may run late and dear; give it {span(window_s)}"
        for name, market in self.markets_by_name.items():
            if (needed_s := (market.rules.gate_closure_s or 0) + market.rules.block_s + self.interval_s) > horizon_s:
                yield f"the horizon is too short for any {name} offer to be made; give it at least {span(needed_s)}"

    def _doubts_of_sizes(self) -> Iterator[str]:
        for name, market in self.markets_by_name.items():
            if 0 < market.rules.max_offer_kw < max(market.rules.offer_step_kw, market.rules.min_offer_kw):
                yield f"no {name} offer can be made; raise its max_offer_kw, or lower its offer_step_kw"
        batteries = self.fleet.batteries
        if len(rows := np.flatnonzero(batteries.rated_kw > _HIGHEST_C_RATE * batteries.capacity_kwh)):
            first = rows[0]
            size = f"{batteries.rated_kw[first]:g} kW on {batteries.capacity_kwh[first]:g} kWh"
            others = f", and {len(rows) - 1:,} more are like it" * (len(rows) > 1)
            yield f"a battery of {self.fleet.sites.id[batteries.site[first]]} has {size}{others}; give kW, not watts"

    def horizon(self, start: float) -> Slots:
        """The last plans before a day-ahead gate look a little further, so a horizon need reach only from the gate.

        A flexible load moves the baseline, so a window that opens on a nominated day is seen to its close.
        """
        count, day_ahead = self.horizon_slots, self.day_ahead
        if day_ahead is not None and count * self.interval_s >= day_ahead.shortest_horizon_s:
            fixed_until, open_until = day_ahead.open_day(start)
            until = open_until if day_ahead.next_gate(start) - start <= _LAST_PLANS * self.interval_s else fixed_until
            until = self.loads.windows(start, until, self.zone)[2].max(initial=until)
            count = max(count, math.ceil((until - start) / self.interval_s))
        return Slots(start, self.interval_s, count)

    def slot_start(self, time: float) -> float:
        return float(period_start(np.array([time]), self.interval_s, self.zone)[0])

    def price_gaps(self, slots: Slots, now: float) -> list[InputError]:
        return [gap for _, price in self.named_prices(paid_afterwards=False) if (gap := price.gap(slots, now))]

    def named_prices(self, paid_afterwards: bool = True) -> Iterator[tuple[str, Series]]:
        """A retail price is given by its parts. No plan needs those that are `paid_afterwards`."""
        pending = list(self._prices(paid_afterwards))
        while pending:
            name, series = pending.pop(0)
            if isinstance(series, Retail):
                pending[:0] = [(f"{name} ({part})", each) for part, each in series.parts.items()]
            else:
                yield name, series

    def _prices(self, paid_afterwards: bool) -> Iterator[tuple[str, Series]]:
        for tariff in self.tariffs:
            yield f"The import price of {tariff.name}", tariff.import_price
            yield f"The export price of {tariff.name}", tariff.export_price
        for market in self.markets:
            names = "score", "capacity price", "mileage ratio", "performance price"
            yield from ((f"The {market.rules.name} {name}", s) for name, s in zip(names, market.series, strict=True))
        if self.energy_price is not None:
            yield "The wholesale price", self.energy_price
        if self.day_ahead is not None and paid_afterwards:
            yield "The imbalance price", self.day_ahead.imbalance_price
        if self.balancing is not None:
            yield "The spot price", self.balancing.performance_price
            if paid_afterwards:
                yield "The balancing price", self.balancing.capacity_price

    def with_prices_known(self) -> "Portfolio":
        return _known(self)

    def priced_slots(self, slots: Slots, now: float) -> np.ndarray:
        """[site]: how many slots have both prices, counted from the first."""
        missing = np.isnan(np.add(*self.tariff_prices(slots, now)))
        return np.where(missing.any(axis=1), missing.argmax(axis=1), len(slots))[self.fleet.sites.tariff]

    def problem(
        self,
        slots: Slots,
        now: float,
        soc: np.ndarray,
        load_kw: np.ndarray,
        pv_kw: np.ndarray,
        in_service: np.ndarray | None = None,
        standing: Standing = _NO_STANDING,
        needed_kwh: np.ndarray | float = np.nan,
        mid_run: np.ndarray | bool = False,
    ) -> Problem:
        """Sites in service must have their prices. Pass `in_service` when the plan is for a live fleet."""
        fleet = self.fleet if in_service is None or in_service.all() else self.fleet.serving(in_service)
        if self.energy_price is not None and (idle := self.spread_on_bill(slots)).any():
            fleet = replace(fleet, sites=fleet.sites.without(market_bit("energy") * idle))
        import_price, export_price = (np.nan_to_num(prices) for prices in self.tariff_prices(slots, now))
        energy_price = None if self.energy_price is None else np.nan_to_num(self.energy_price.mean(slots, now))
        terminal_value = self._terminal_value(import_price, export_price, energy_price)
        live = in_service is not None
        markets = [replace(m, mean_signal=m.mean_signal_before(now)) for m in self.markets] if live else self.markets
        products = tuple(
            self._product(market, slots, now, self._wear(market, import_price, export_price), live, standing)
            for market in markets
        )
        peak = peak_charge_of(self.tariffs, fleet.sites, slots, self.zone, standing.so_far)
        if peak is not None and (live or (now <= slots.start and slots.end - slots.start >= DAY_S)):
            peak = replace(peak, usual=usual_days(self.tariffs, slots, self.zone, now))
        needs = None
        if len(self.loads):
            needs = Needs.of(self.loads, slots, self.zone, now if live else slots.start, needed_kwh, mid_run)
            needs = needs.where(fleet.sites.in_service[self.loads.site[needs.load]])
        problem = Problem(
            *(slots, fleet, soc, load_kw, pv_kw, import_price, export_price, terminal_value, products),
            energy_price=energy_price,
            peak=peak,
            allowances=allowances_of(
                self.tariffs, fleet.sites, (import_price, export_price), slots, self.zone, standing.so_far
            ),
            solar=solar_credit_of(fleet.sites, slots, self.zone, standing.so_far),
            events=tuple(event for event in self.events if event.during(slots.edges).any()),
            needs=needs or None,
            lead_kwh=standing.lead_kwh,
            supplied=self.supplied if self.supplied.any() else None,
            rates=self.rates if self.objective == "after-payments" else None,
            nominated_kw=self._held_to(slots, standing),
        )
        return (
            problem
            if self.balancing is None
            else with_bids(problem, self.balancing, self.zone, now, standing.fixed_bids)
        )

    def _held_to(self, slots: Slots, standing: Standing) -> np.ndarray | None:
        """Energy that an event pays for is no part of a nomination, so the fleet is not held to one meanwhile."""
        if self.day_ahead is None or not self.day_ahead.steers or standing.nominated_kw is None:
            return None
        nominated_kw = standing.nominated_kw(slots)
        for event in self.events:
            nominated_kw = np.where((event.during(slots.edges) > 0) & (event.price_per_kwh > 0), np.nan, nominated_kw)
        return None if np.isnan(nominated_kw).all() else nominated_kw

    def _terminal_value(
        self, import_price: np.ndarray, export_price: np.ndarray, energy_price: np.ndarray | None
    ) -> np.ndarray:
        """[battery]"""
        site = self.fleet.batteries.site
        if self.terminal_value_per_kwh is not None:
            return np.full(len(site), self.terminal_value_per_kwh)
        value = derived_terminal_value(import_price, export_price)[self.fleet.sites.tariff]
        if energy_price is not None:
            value = np.where(self.supplied, derived_terminal_value(energy_price[None], energy_price[None]), value)
        return value[site]

    def tariff_prices(self, slots: Slots, now: float) -> tuple[np.ndarray, np.ndarray]:
        """The import and the export prices, as [tariff, slot]."""

        def stack(prices: Iterable[Series]) -> np.ndarray:
            return np.array([price.mean(slots, now) for price in prices])

        return stack(t.import_price for t in self.tariffs), stack(t.export_price for t in self.tariffs)

    def _product(
        self, market: Market, slots: Slots, now: float, wear: np.ndarray, live: bool, standing: Standing
    ) -> Product:
        """A block past its gate, or with a price missing, has only its commitment. Live, a gate closes by the start."""
        rules = market.rules
        score, *prices = (series.mean(slots, now) for series in market.series)
        if rules.follows_signal:
            score = (_BLOCKS_OF_TRUST * score + sum(standing.scores)) / (_BLOCKS_OF_TRUST + len(standing.scores))
        pay = capacity_pay(score, *prices)
        block_start, block = np.unique(period_start(slots.starts, rules.block_s, self.zone), return_inverse=True)
        closed = np.bincount(block, np.isnan(pay)) > 0
        if live:
            closed |= block_start - (rules.gate_closure_s or 0) <= now
        elif rules.gate_closure_s is not None:
            closed |= block_start - rules.gate_closure_s < now
        committed_kw = np.array([standing.committed_kw.get((rules.name, start), np.nan) for start in block_start])
        committed_kw[closed & np.isnan(committed_kw)] = 0
        return Product(rules, np.nan_to_num(pay), wear, block, block_start, committed_kw).by_slot_once_sold(
            slots.starts
        )

    def _wear(self, market: Market, import_price: np.ndarray, export_price: np.ndarray) -> np.ndarray:
        """Where every flow is billed, following a signal round a meter at zero also buys dear and sells cheap."""
        site = self.fleet.batteries.site
        tariff = self.fleet.sites.tariff[site]
        wear = self._own_wear(market, import_price.mean(axis=1)[tariff])[:, None]
        if not (market.rules.follows_signal and (instant := (self.instant_netting & ~self.supplied)[site]).any()):
            return wear
        return wear + market.mean_signal / 2 * np.maximum(import_price - export_price, 0)[tariff] * instant[:, None]

    def _own_wear(self, market: Market, energy_price: np.ndarray) -> np.ndarray:
        batteries = self.fleet.batteries
        if market.wear_per_kw_h is not None:
            return np.full(len(batteries), market.wear_per_kw_h)
        widest_band_kw = np.minimum(batteries.max_charge_kw, batteries.max_discharge_kw)
        aging_per_kwh = batteries.aging.mean_cost_per_kwh(market.mean_signal * widest_band_kw)
        return signal_wear(market.mean_signal, aging_per_kwh, round_trip_efficiency(batteries), energy_price)


def _known(part: Any) -> Any:
    if isinstance(part, Published):
        return part.series
    if isinstance(part, Fed):
        return replace(part, published=None)
    if isinstance(part, tuple):
        return tuple(map(_known, part))
    if isinstance(part, Portfolio | Tariff | Market | Retail):
        return replace(part, **{each.name: _known(getattr(part, each.name)) for each in fields(part)})
    return part


def derived_terminal_value(import_price: np.ndarray, export_price: np.ndarray) -> np.ndarray:
    """Halfway between each tariff's usual two prices: too little to buy for, and too much to sell for."""
    return np.maximum((np.median(import_price, axis=1) + np.median(export_price, axis=1)) / 2, 0)
