"""What a site's tariff charges for its flows."""

from dataclasses import dataclass, replace

import numpy as np

from vpp.earnings.agreement import Agreement
from vpp.earnings.allowances import Used, window_days
from vpp.earnings.comparison import Comparison, Conduct
from vpp.metering.peaks import month_of
from vpp.series.slots import Slots

_SAME_KW = 1e-9


@dataclass(frozen=True)
class MonthlyPeaks:
    """[site, month], for each local month that a period reaches into."""

    kw: np.ndarray  # the highest import that counts
    set_at: np.ndarray  # the start of the first interval that had it; NaN if the period did not raise the peak
    earlier_kw: np.ndarray  # what the month had reached, and paid for, before the period

    def __getitem__(self, site: int) -> "MonthlyPeaks":
        return MonthlyPeaks(self.kw[site], self.set_at[site], self.earlier_kw[site])


@dataclass(frozen=True)
class Bill:
    """[site], with money in the currency's smallest unit."""

    imported_kwh: np.ndarray
    exported_kwh: np.ndarray
    import_cost: np.ndarray
    export_credit: np.ndarray
    peak_charge: np.ndarray
    peaks: MonthlyPeaks
    # The days are `window_days`, or none if there is no allowance.
    in_window_kwh: np.ndarray  # [site, side, day]: what flowed while an allowance's window was open
    allowed_kwh: np.ndarray  # [site, side, day]: the part of that which had its price
    unused_kwh: np.ndarray  # [site, side, day]: what was left of the allowance when its window or the period ended
    allowed_amount: (
        np.ndarray
    )  # [site, side]: what `allowed_kwh` comes to, as a part of `import_cost` or `export_credit`

    @property
    def total(self) -> np.ndarray:
        return self.import_cost - self.export_credit + self.peak_charge


@dataclass(frozen=True)
class Billing:
    """A bill, with what it hands on to the next."""

    bill: Bill
    energy_cost: np.ndarray  # [site, slot], in the currency and not rounded
    peak_kw: np.ndarray  # [site], in the last month
    used: Used


def as_billed(comparison: Comparison, supplied: np.ndarray) -> Conduct:
    """Returns the flows that the households pay for. Where the aggregator is the supplier, they are the outside's."""
    inside, outside = comparison.inside, comparison.outside
    if not supplied.any():
        return inside
    return replace(
        inside,
        imported_kwh=np.where(supplied, outside.imported_kwh, inside.imported_kwh),
        exported_kwh=np.where(supplied, outside.exported_kwh, inside.exported_kwh),
    )


def billing_of(agreement: Agreement, conduct: Conduct, slots: Slots, peak_kw: np.ndarray, used: Used) -> Billing:
    """`peak_kw` and `used` are what the time before has handed on, so that the parts of a month or a window add up."""
    units = agreement.currency.units
    amounts = [agreement.import_price * conduct.imported_kwh, agreement.export_price * conduct.exported_kwh]
    in_window_kwh, allowed_kwh, unused_kwh = np.zeros((3, *used.kwh.shape, 0))
    allowed_amount = np.zeros(used.kwh.shape)
    if (terms := agreement.allowances) is not None:
        flow_kwh, days = np.stack([conduct.imported_kwh, conduct.exported_kwh], 1), window_days(slots, agreement.zone)
        covered_kwh, left_kwh, used = terms.covered_kwh(flow_kwh, used)
        for side, price in enumerate((agreement.import_price, agreement.export_price)):
            amounts[side] += (terms.price[:, side] - price) * covered_kwh[:, side]
        in_window_kwh, allowed_kwh = terms.by_day(flow_kwh, days), terms.by_day(covered_kwh, days)
        unused_kwh = terms.at_close(left_kwh, days)
        allowed_amount = (terms.price * covered_kwh).sum(axis=2)
    peaks = _peaks(agreement, conduct, slots, peak_kw)
    bill = Bill(
        imported_kwh=conduct.imported_kwh.sum(axis=1),
        exported_kwh=conduct.exported_kwh.sum(axis=1),
        import_cost=units(amounts[0].sum(axis=1)),
        export_credit=units(amounts[1].sum(axis=1)),
        peak_charge=units(agreement.peak_price_per_kw * (peaks.kw - peaks.earlier_kw).sum(axis=1)),
        peaks=peaks,
        in_window_kwh=in_window_kwh,
        allowed_kwh=allowed_kwh,
        unused_kwh=unused_kwh,
        allowed_amount=units(allowed_amount),
    )
    return Billing(bill, amounts[0] - amounts[1], peaks.kw[:, -1], used)


def _peaks(agreement: Agreement, conduct: Conduct, slots: Slots, so_far_kw: np.ndarray) -> MonthlyPeaks:
    """The first month goes on from `so_far_kw`, and each other starts from nothing."""
    import_kw = conduct.grid_kwh / slots.step_h * agreement.in_peak_period
    names, month = np.unique([month_of(start, agreement.zone) for start in slots.starts], return_inverse=True)
    kw, set_at, earlier_kw = np.zeros((3, len(so_far_kw), len(names)))
    earlier_kw[:, 0] = so_far_kw
    for number in range(len(names)):
        own_kw, starts = import_kw[:, month == number], slots.starts[month == number]
        kw[:, number] = np.maximum(own_kw.max(axis=1), earlier_kw[:, number])
        set_at[:, number] = starts[(own_kw >= kw[:, [number]] - _SAME_KW).argmax(axis=1)]
    return MonthlyPeaks(kw, np.where(kw > earlier_kw + _SAME_KW, set_at, np.nan), earlier_kw)
