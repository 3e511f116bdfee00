"""The prices of a period, as they were finally known."""

from dataclasses import dataclass

import numpy as np

from vpp.planning.portfolio import Portfolio
from vpp.series.prices import ALL_PUBLISHED_S, Series
from vpp.series.slots import Slots, stamp
from vpp_drivers.errors import InputError


@dataclass(frozen=True)
class Prices:
    """Per kWh, as [site, slot]."""

    imported: np.ndarray
    exported: np.ndarray
    wholesale: np.ndarray  # zero at a site that does not trade energy


def final_prices(portfolio: Portfolio, slots: Slots, billed: np.ndarray) -> Prices:
    """A price may be missing only in a slot where no site that pays it is `billed`."""
    sites = portfolio.fleet.sites

    def final(series: Series, payers: np.ndarray) -> np.ndarray:
        now = slots.end + ALL_PUBLISHED_S
        price = series.mean(slots, now)
        if len(lacking := slots.starts[np.isnan(price) & billed[payers].any(axis=0)]):
            gap = series.gap(Slots(lacking[0], slots.step_s, 1), now)
            assert gap is not None
            mend = f"Add the prices from {stamp(lacking[0])}, or settle a period that they cover."
            raise InputError(gap.place, gap.problem, mend)
        return np.nan_to_num(price)

    imported, exported = np.array(
        [
            [final(series, sites.tariff == index) for series in (tariff.import_price, tariff.export_price)]
            for index, tariff in enumerate(portfolio.tariffs)
        ]
    ).swapaxes(0, 1)
    trading = sites.enrolled_in("energy")
    wholesale = np.zeros(len(slots)) if portfolio.energy_price is None else final(portfolio.energy_price, trading)
    return Prices(imported[sites.tariff], exported[sites.tariff], np.outer(trading, wholesale))
