"""What a site's tariff charges for its flows."""

from dataclasses import dataclass

import numpy as np

from vpp.metering.peaks import month_of
from vpp.planning.portfolio import Portfolio
from vpp.series.slots import Slots
from vpp.settlement.comparison import Conduct
from vpp.settlement.money import Currency
from vpp.settlement.prices import Prices


@dataclass(frozen=True)
class Bill:
    """[site], with money in the currency's smallest unit."""

    imported_kwh: np.ndarray
    exported_kwh: np.ndarray
    import_cost: np.ndarray
    export_credit: np.ndarray
    peak_charge: np.ndarray

    @property
    def total(self) -> np.ndarray:
        return self.import_cost - self.export_credit + self.peak_charge


def bill_of(portfolio: Portfolio, conduct: Conduct, slots: Slots, prices: Prices, peak_so_far_kw: np.ndarray) -> Bill:
    """The first month is charged only for the rise above its peak so far, so that parts of a month add up to it."""
    units = Currency.named(portfolio.currency).units
    months = np.array([month_of(start, portfolio.zone) for start in slots.starts])
    charged_kw = sum(
        np.maximum(peak_kw(conduct, slots, months == month) - peak_so_far_kw * (month == months[0]), 0)
        for month in np.unique(months)
    )
    return Bill(
        conduct.imported_kwh.sum(axis=1),
        conduct.exported_kwh.sum(axis=1),
        units((prices.imported * conduct.imported_kwh).sum(axis=1)),
        units((prices.exported * conduct.exported_kwh).sum(axis=1)),
        units(portfolio.peak_price_per_kw * charged_kw),
    )


def peak_kw(conduct: Conduct, slots: Slots, within: np.ndarray | slice = slice(None)) -> np.ndarray:
    """[site]: the highest mean import over a slot."""
    return (conduct.imported_kwh - conduct.exported_kwh)[:, within].max(axis=1, initial=0) / slots.step_h
