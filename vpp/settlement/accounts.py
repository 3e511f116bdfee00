"""Settles a period: the participants' accounts, and the aggregator's."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from vpp.metering.flows import Flows, Source
from vpp.model.fleet import MARKETS
from vpp.model.rates import Rates, RatesOverTime
from vpp.planning.portfolio import Portfolio
from vpp.series.slots import Slots
from vpp.settlement.bills import peak_kw
from vpp.settlement.comparison import Comparison, compare
from vpp.settlement.money import Currency
from vpp.settlement.participants import PAYMENTS, Participants, participants_of
from vpp.settlement.prices import Prices, final_prices
from vpp.trading.book import Offer


@dataclass(frozen=True)
class Aggregator:
    """In the currency's smallest unit."""

    revenue: Mapping[str, int]  # by market, and from events
    penalties: Mapping[str, int]  # by market
    payouts: Mapping[str, int]  # by kind of payment

    @property
    def profit(self) -> int:
        return sum(self.revenue.values()) - sum(self.penalties.values()) - sum(self.payouts.values())


@dataclass(frozen=True)
class Settlement:
    slots: Slots
    site_ids: np.ndarray
    currency: Currency
    rates: RatesOverTime
    participants: Participants
    aggregator: Aggregator
    source: np.ndarray  # [site, slot]
    compared: np.ndarray  # [site, slot]: the batteries were read too


def settle(
    portfolio: Portfolio,
    rates: Rates | RatesOverTime,
    flows: Flows,
    awards: Sequence[Offer] = (),
    peaks_kw: np.ndarray | None = None,
) -> Settlement:
    """Each line is rounded once, and every total is a sum of rounded lines. `peaks_kw` is as `peaks_of` gives it."""
    sites, currency = portfolio.fleet.sites, Currency.named(portfolio.currency)
    rates = [(-np.inf, rates)] if isinstance(rates, Rates) else rates
    comparison = compare(portfolio, flows)
    prices = final_prices(portfolio, flows.slots, comparison.billed)
    peaks_kw = np.zeros((2, len(sites))) if peaks_kw is None else peaks_kw
    participants = participants_of(portfolio, rates, flows, comparison, prices, peaks_kw)

    paid = [(award.market, award.result) for award in awards if award.result is not None and award.result.priced]
    results = {market: [result for name, result in paid if name == market] for market in MARKETS if market != "energy"}
    revenue = {market: sum(result.revenue for result in blocks) for market, blocks in results.items()}
    revenue |= {"energy": _energy_revenue(comparison, prices), "events": _event_revenue(portfolio, comparison, flows)}
    aggregator = Aggregator(
        {market: int(currency.units(amount)) for market, amount in revenue.items()},
        {market: int(currency.units(sum(result.penalty for result in blocks))) for market, blocks in results.items()},
        {payment: int(getattr(participants, payment).sum()) for payment in PAYMENTS},
    )
    source = np.where(comparison.billed, flows.source, Source.MISSING).astype(np.int8)
    return Settlement(flows.slots, sites.id, currency, rates, participants, aggregator, source, comparison.compared)


def peaks_of(portfolio: Portfolio, flows: Flows) -> np.ndarray:
    """[inside or outside, site]: the highest imports, given the flows of the month before a period starts."""
    comparison = compare(portfolio, flows)
    return np.array([peak_kw(conduct, flows.slots) for conduct in (comparison.inside, comparison.outside)])


def _energy_revenue(comparison: Comparison, prices: Prices) -> float:
    return float((prices.wholesale * (comparison.inside.battery_kwh - comparison.outside.battery_kwh)).sum())


def _event_revenue(portfolio: Portfolio, comparison: Comparison, flows: Flows) -> float:
    """Only the sites that were read count, in the baseline and in the delivery."""
    revenue, slots, inside = 0.0, flows.slots, comparison.inside
    for event in portfolio.events:
        counted = event.covers(portfolio.fleet.sites.feeder)[:, None] & comparison.compared
        baseline_kw, flow_kw = (
            kwh.sum(axis=0, where=counted) / slots.step_h
            for kwh in (comparison.net_load_kwh, inside.imported_kwh - inside.exported_kwh)
        )
        revenue += event.revenue(baseline_kw, flow_kw, slots.edges)
    return revenue
