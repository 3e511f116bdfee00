"""What each participant is paid, and the top-up that leaves none worse off than outside."""

from dataclasses import dataclass

import numpy as np

from vpp.metering.flows import Flows
from vpp.model.rates import RatesOverTime
from vpp.planning.portfolio import Portfolio
from vpp.settlement.bills import Bill, bill_of
from vpp.settlement.comparison import Comparison
from vpp.settlement.money import Currency
from vpp.settlement.prices import Prices

PAYMENTS = ("access", "availability", "usage", "aging", "top_up")


@dataclass(frozen=True)
class Service:
    """[site]: the quantities that are paid for."""

    access_kwh_days: np.ndarray
    available_kwh_h: np.ndarray
    used_kwh: np.ndarray
    left_short_kwh: np.ndarray


@dataclass(frozen=True)
class Participants:
    """[site], with money in the currency's smallest unit."""

    inside: Bill
    outside: Bill
    service: Service
    extra_aging: np.ndarray
    stored_energy: np.ndarray  # the worth of what the batteries were left short
    access: np.ndarray
    availability: np.ndarray
    usage: np.ndarray
    aging: np.ndarray

    @property
    def extra_cost(self) -> np.ndarray:
        """Of taking part, before any payment. It is negative where the programme lowered the bill enough."""
        return self.inside.total - self.outside.total + self.extra_aging + self.stored_energy

    @property
    def top_up(self) -> np.ndarray:
        return self.payout - self._earned

    @property
    def payout(self) -> np.ndarray:
        return np.maximum(self._earned, self.extra_cost)

    @property
    def saving(self) -> np.ndarray:
        return self.payout - self.extra_cost

    @property
    def _earned(self) -> np.ndarray:
        return self.access + self.availability + self.usage + self.aging


def participants_of(
    portfolio: Portfolio,
    rates: RatesOverTime,
    flows: Flows,
    comparison: Comparison,
    prices: Prices,
    peaks_kw: np.ndarray,
) -> Participants:
    """`peaks_kw` is [inside or outside, site]: the highest import earlier in the first month."""
    units, inside, outside = Currency.named(portfolio.currency).units, comparison.inside, comparison.outside
    billed, used_kwh = comparison.billed, np.maximum(inside.battery_kwh - np.maximum(outside.battery_kwh, 0), 0)
    spare_kwh, more_aging = _spare_kwh(portfolio, flows, comparison.compared), inside.aging_cost - outside.aging_cost
    extra_aging = np.maximum(more_aging.sum(axis=1), 0)

    access, availability, usage, aging, worn, access_kwh_days = np.zeros((6, len(billed)))
    edges = np.searchsorted(flows.slots.starts, [*(start for start, _ in rates), np.inf])
    for (_, paid), held in zip(rates, map(slice, edges, edges[1:]), strict=True):
        kwh_days = _access_kwh_days(portfolio, flows, billed, held)
        usage_price = paid.usage_per_kwh + paid.usage_share * np.maximum(prices.wholesale[:, held], 0)
        worn_then = np.maximum(more_aging[:, held].sum(axis=1), 0)
        access_kwh_days += kwh_days
        access += paid.access_per_kwh_day * kwh_days
        availability += paid.availability_per_kwh_h * (flows.slots.step_h * spare_kwh[:, held].sum(axis=1))
        usage += (usage_price * used_kwh[:, held]).sum(axis=1)
        aging += paid.aging_share * worn_then
        worn += worn_then
    # A time with less wear than outside lowers what is paid for the others.
    aging *= np.divide(extra_aging, worn, out=np.zeros_like(worn), where=worn > 0)

    available_kwh_h = flows.slots.step_h * spare_kwh.sum(axis=1)
    mean_import_price = (prices.imported * billed).sum(axis=1) / np.maximum(billed.sum(axis=1), 1)
    return Participants(
        inside=bill_of(portfolio, inside, flows.slots, prices, peaks_kw[0]),
        outside=bill_of(portfolio, outside, flows.slots, prices, peaks_kw[1]),
        service=Service(access_kwh_days, available_kwh_h, used_kwh.sum(axis=1), comparison.left_short_kwh),
        extra_aging=units(extra_aging),
        stored_energy=units(comparison.left_short_kwh * np.maximum(mean_import_price, 0)),
        access=units(access),
        availability=units(availability),
        usage=units(usage),
        aging=units(aging),
    )


def _access_kwh_days(portfolio: Portfolio, flows: Flows, billed: np.ndarray, held: slice) -> np.ndarray:
    """From a site's first reading to its last: it may have joined or left, but a gap between them costs it nothing."""
    fleet = portfolio.fleet
    first, end = billed.argmax(axis=1), billed.shape[1] - billed[:, ::-1].argmax(axis=1)
    slots = billed.any(axis=1) * np.maximum(np.minimum(end, held.stop) - np.maximum(first, held.start), 0)
    return fleet.by_site @ (fleet.batteries.ceiling_kwh - fleet.batteries.floor_kwh) * slots * flows.slots.step_h / 24


def _spare_kwh(portfolio: Portfolio, flows: Flows, compared: np.ndarray) -> np.ndarray:
    """Returns what each site held above its backup reserve in each slot, for the share of it that it was in service."""
    fleet, batteries = portfolio.fleet, portfolio.fleet.batteries
    spare_soc = np.maximum((flows.start_soc + flows.end_soc) / 2 - batteries.min_soc[:, None], 0)
    spare_kwh = fleet.by_site @ (spare_soc * batteries.capacity_kwh[:, None])
    # With a meter file, a battery can be known in a slot whose service is not.
    return np.where(compared, spare_kwh * np.nan_to_num(flows.in_service), 0)
