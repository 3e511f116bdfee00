"""Finds values that are within their ranges, but can hardly be meant."""

from collections.abc import Iterator

import numpy as np

from vpp.model.timing import Timing
from vpp.planning.portfolio import Portfolio
from vpp.series.prices import largest_value
from vpp.series.slots import DAY_S, span

_SHORT_INTERVAL_S = 10.0
_SHORT_PERIOD_S = 0.1
_LONG_TRUST_S = DAY_S
_LOW_EFFICIENCY = 0.5
_LARGE_CAPACITY_KWH = 1e6
_HIGH_PRICE_PER_KWH = 1e6  # far above a price spike in the currencies with the smallest units


def doubts_of_values(portfolio: Portfolio, timing: Timing) -> Iterator[str]:
    if portfolio.interval_s < _SHORT_INTERVAL_S:
        yield f"with an interval of {span(portfolio.interval_s)} the planner will hardly pause; the usual one is 15min"
    if timing.period_s < _SHORT_PERIOD_S:
        yield f"few devices follow a control period of {span(timing.period_s)}; the usual one is 2s"
    if timing.command_lifetime_s > _LONG_TRUST_S:
        yield "with this command_lifetime a site that loses its link keeps its last command; the usual one is 5min"
    if timing.stale_after_s > _LONG_TRUST_S:
        yield "with this stale_after a reading of any age counts as fresh; the usual one is 60s"
    fleet, batteries = portfolio.fleet, portfolio.fleet.batteries
    efficiency = np.minimum(batteries.charge_efficiency, batteries.discharge_efficiency)
    if efficiency.min() < _LOW_EFFICIENCY:
        site = fleet.sites.id[batteries.site[efficiency.argmin()]]
        yield f"a battery of {site} has an efficiency of {efficiency.min():g}; give the share kept, such as 0.95"
    if batteries.capacity_kwh.max() > _LARGE_CAPACITY_KWH:
        site = fleet.sites.id[batteries.site[batteries.capacity_kwh.argmax()]]
        yield f"a battery of {site} holds {batteries.capacity_kwh.max():g} kWh; give kWh, not watt-hours"
    for name, series in portfolio.named_prices():
        if (largest := largest_value(series)) > _HIGH_PRICE_PER_KWH:
            yield f"{name[0].lower()}{name[1:]} reaches {largest:g}, beside which a plan may overlook other prices"
