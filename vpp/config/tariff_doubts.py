"""Finds export prices, allowances and peak charges that are allowed, but were most likely typed in another unit."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from vpp.config.home_doubts import believed_limit_kw
from vpp.forecast.prices import Fed, Published
from vpp.model.allowances import Allowance
from vpp.planning.portfolio import Portfolio
from vpp.series.prices import Constant, Retail, Series, Stamped
from vpp.series.slots import DAY_S, Slots
from vpp_drivers.config.document import Document

_ANY_YEAR = Slots(21_915 * DAY_S, 3600, 24 * 366)  # for prices that repeat
_DEAR, _CHEAP = 10, 0.01  # times the import price; a bonus of 5 cents beside 0.30 is 17, and 0.10 beside 30 is 0.003
_DEAR_PEAK = 1000  # times the import price; 10 a kW beside 0.30 is 33, and the same in cents 3,333


def doubts_of_tariffs(portfolio: Portfolio, document: Document) -> Iterator[str]:
    fleet, currency = portfolio.fleet, portfolio.currency
    most_kw = np.zeros(len(portfolio.tariffs))
    site_kw = np.maximum(2 * (fleet.by_site @ fleet.batteries.rated_kw) + 20, believed_limit_kw(fleet))
    np.maximum.at(most_kw, fleet.sites.tariff, site_kw)
    for tariff, flow_kw in zip(portfolio.tariffs, most_kw, strict=True):
        sides = {"import_allowance": tariff.import_allowance, "export_allowance": tariff.export_allowance}
        allowances = {key: allowance for key, allowance in sides.items() if allowance is not None}
        place, usual = partial(document.place, "tariffs", tariff.name), high_price(tariff.import_price)
        beside = f"beside an import price of {usual:.3g}; give both in {currency}"
        if usual and (earned := high_price(tariff.export_price)) > _DEAR * usual:
            yield f"{place('export_price')}: {earned:.3g} is out of scale {beside} per kWh, not in cents"
        for key, allowance in allowances.items():
            if allowance.energy_kwh > flow_kw * _hours(allowance):
                yield (
                    f"{place(key, 'energy_kwh')}: {allowance.energy_kwh:g} kWh is more than a site can use in its "
                    f"window; if it is in watt-hours, give {allowance.energy_kwh / 1000:g}, and for a price with no "
                    "cap use a schedule"
                )
            if usual and allowance.price and not _CHEAP <= abs(allowance.price) / usual <= _DEAR:
                yield f"{place(key, 'price')}: {allowance.price:g} is out of scale {beside} per kWh, not in cents"
        if usual and tariff.peak_price_per_kw > _DEAR_PEAK * usual:
            problem = f"{tariff.peak_price_per_kw:g} is out of scale {beside}, not in cents, and this one per kW"
            yield f"{place('peak_price_per_kw')}: {problem}"


def _hours(allowance: Allowance) -> float:
    return ((allowance.to_minute - allowance.from_minute) % 1440 or 1440) / 60


def high_price(series: Series) -> float:
    """Returns the size that a price passes in a tenth of its hours, or zero if it has no values yet."""
    if isinstance(series, Constant):
        return abs(series.value)
    slots = _covered(series)
    sizes = np.abs(series.mean(slots, slots.end))
    sizes = sizes[np.isfinite(sizes)]
    return float(np.quantile(sizes, 0.9)) if len(sizes) else 0.0


def _covered(series: Series) -> Slots:
    """Returns the hours, up to a year's, for which a price has values."""
    match series:
        case Retail(wholesale) | Published(wholesale):
            return _covered(wholesale)
        case Fed(latest):
            return _covered(latest())
        case Stamped(steps) if len(steps.value):
            start, end = steps.start_ms.min() / 1000, steps.end_ms.max() / 1000
            return Slots(start, 3600, int(np.clip((end - start) // 3600, 1, len(_ANY_YEAR))))
    return _ANY_YEAR
