"""Finds terms of a flexible load that are allowed, but were most likely typed in another unit, or cannot be met."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from vpp.config.home_doubts import most_load_kw, suggests_watts, watts_mend
from vpp.config.phrases import and_others
from vpp.config.tariff_doubts import high_price
from vpp.model.fleet import Fleet
from vpp.planning.portfolio import Portfolio

_LEAST_CHARGING_A = 6  # of a car, by IEC 61851
_DEAR_SHEDDING = 30  # times the import price; 10 cents beside 0.30 is 33

Places = Sequence[Callable[[str], str]]


def doubts_of_loads(portfolio: Portfolio, places: Places) -> Iterator[str]:
    """Each note starts with the place of the first such value."""
    if len(portfolio.loads):
        yield from _of_powers(portfolio.fleet, places)
        yield from _of_needs(portfolio.fleet, places)
        yield from _of_shed_prices(portfolio, places)


def _of_powers(fleet: Fleet, places: Places) -> Iterator[str]:
    loads, first = fleet.loads, partial(_first, fleet, places)
    most_kw = most_load_kw(fleet)[loads.site]
    min_kw = loads.min_kw * ~loads.unbroken  # that of an unbroken load is its max_kw, and was not typed
    for key, power_kw in (("max_kw", loads.max_kw), ("min_kw", min_kw)):
        for row, value, others in first(suggests_watts(power_kw, most_kw), key, power_kw):
            yield f"{value}, far beyond its site's ratings{others}; {watts_mend(power_kw[row])}"
    for _, value, others in first((min_kw == _LEAST_CHARGING_A) & (loads.max_kw > min_kw), "min_kw", min_kw):
        yield f"{value}, which looks like a car's 6 A{others}; at 230 V give 1.4 for one phase, or 4.1 for three"


def _of_needs(fleet: Fleet, places: Places) -> Iterator[str]:
    loads = fleet.loads
    window_h = (loads.closes_s - loads.opens_s) / 3600
    fitting_kwh = loads.max_kw * window_h
    # A load that may be shed can give a large need on purpose, to run throughout.
    in_wh = suggests_watts(loads.energy_kwh, 20 * fitting_kwh) & (loads.energy_kwh / 1000 <= fitting_kwh)
    unmet = np.isinf(loads.shed_price) & (loads.energy_kwh > fitting_kwh * (1 + 1e-9))
    for wrong in (in_wh, unmet & ~in_wh):
        for row, value, others in _first(fleet, places, wrong, "energy_kwh", loads.energy_kwh):
            fits = f"only {fitting_kwh[row]:g} kWh fit its window of {window_h[row]:.3g} h at {loads.max_kw[row]:g} kW"
            mend = "lower it, widen the window, or raise max_kw"
            if in_wh[row]:
                mend = f"if it is in watt-hours, give {loads.energy_kwh[row] / 1000:g}"
            yield f"{value}, but {fits}{others}; {mend}"


def _of_shed_prices(portfolio: Portfolio, places: Places) -> Iterator[str]:
    """A price that is too high even in cents stands for a load that is all but never shed."""
    fleet, price = portfolio.fleet, portfolio.loads.shed_price
    tariff = fleet.sites.tariff[fleet.loads.site]
    of_tariffs = np.zeros(len(portfolio.tariffs))
    for row in np.unique(tariff[np.isfinite(price)]):
        of_tariffs[row] = high_price(portfolio.tariffs[row].import_price)
    usual = of_tariffs[tariff]
    in_cents = (price > _DEAR_SHEDDING * usual) & (price / 100 <= _DEAR_SHEDDING * usual)
    for row, value, others in _first(fleet, places, in_cents, "shed_price_per_kwh", price):
        problem = f"out of scale beside an import price of {usual[row]:.3g}"
        yield f"{value}, {problem}{others}; if it is in cents, give {price[row] / 100:g}"


def _first(
    fleet: Fleet, places: Places, wrong: np.ndarray, key: str, values: np.ndarray
) -> Iterator[tuple[int, str, str]]:
    """Yields the first wrong load's row, the opening of its note, and the count of the others in words."""
    for row in np.flatnonzero(wrong)[:1].tolist():
        name = f"{fleet.sites.id[fleet.loads.site[row]]}/{fleet.loads.id[row]}"
        opening = f"{places[row](key)}: the load {name} has {key}: {values[row]:g}"
        yield row, opening, and_others(int(wrong.sum()), "load")
