"""Lays the terms that count over a month or a day on a run of slots: peak charges, allowances and solar-only export."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np

from vpp.model.allowances import CLOSED, EXPORTED, IMPORTED, Allowances
from vpp.model.fleet import Sites
from vpp.model.so_far import SoFar
from vpp.planning.markets import Tariff
from vpp.planning.peak import PeakCharge, UsualDays
from vpp.planning.problem import SolarCredit
from vpp.series.prices import Series
from vpp.series.slots import DAY_S, Slots, utc_offset_s

_USUAL_DAYS = 7
_FEWEST_DAYS = 3  # with fewer, one odd day could pass for the usual one


def in_peak_periods(tariffs: Sequence[Tariff], slots: Slots) -> np.ndarray:
    """[tariff, slot]: an import there counts toward the month's peak."""
    always = np.ones(len(slots), dtype=bool)
    return np.array([always if t.peak_periods is None else t.peak_periods.mean(slots, slots.end) > 0 for t in tariffs])


def peak_charge_of(
    tariffs: Sequence[Tariff], sites: Sites, slots: Slots, zone: ZoneInfo, so_far: SoFar
) -> PeakCharge | None:
    price_per_kw = np.array([tariff.peak_price_per_kw for tariff in tariffs])[sites.tariff] * sites.in_service
    if not price_per_kw.any():
        return None
    counted = in_peak_periods(tariffs, slots)
    turn = int(slots.starts.searchsorted(_month_ends(slots.start, zone)))
    return PeakCharge(
        price_per_kw,
        _of_each(sites, so_far.peak_kw),
        counted=None if counted.all() else counted[sites.tariff],
        turn=turn if turn < len(slots) else None,
    )


def _month_ends(time: float, zone: ZoneInfo) -> float:
    local = datetime.fromtimestamp(time, zone)
    return datetime(local.year + local.month // 12, local.month % 12 + 1, 1, tzinfo=zone).timestamp()


def usual_days(tariffs: Sequence[Tariff], slots: Slots, zone: ZoneInfo, now: float) -> UsualDays | None:
    """Returns None if this horizon could not come again before the end of the month of its last slot."""
    month_ends = _month_ends(slots.starts[-1], zone)
    first = slots.start if month_ends == _month_ends(slots.start, zone) else _month_ends(slots.start, zone)
    if (repeats := (month_ends - first) / max(slots.end - slots.start, DAY_S)) <= 1:
        return None
    import_price, export_price = np.zeros((2, len(tariffs), len(slots)))
    for row, tariff in enumerate(tariffs):
        if tariff.peak_price_per_kw:
            import_price[row] = _usual_price(tariff.import_price, slots, now)
            export_price[row] = _usual_price(tariff.export_price, slots, now)
    return UsualDays(import_price, export_price, repeats)


def _usual_price(series: Series, slots: Slots, now: float) -> np.ndarray:
    """The median of the last days. With too few it counts the coming days too, and with still too few it is flat."""

    def on(days: range) -> np.ndarray:
        return np.array([series.mean(replace(slots, start=slots.start + day * DAY_S), now) for day in days])

    prices = on(range(-_USUAL_DAYS, 0))
    if (np.isfinite(prices).sum(axis=0) < _FEWEST_DAYS).any():
        prices = np.vstack([prices, on(range(_USUAL_DAYS))])
    if (np.isfinite(prices).sum(axis=0) < _FEWEST_DAYS).any():
        return np.full(len(slots), np.median(np.nan_to_num(series.mean(slots, now))))
    return np.nanmedian(prices, axis=0)


def allowances_of(
    tariffs: Sequence[Tariff],
    sites: Sites,
    prices: tuple[np.ndarray, np.ndarray],
    slots: Slots,
    zone: ZoneInfo,
    so_far: SoFar,
) -> tuple[Allowances, ...]:
    """`prices` are those of import and of export, as [tariff, slot]."""
    found = []
    for sign, price, used_kwh in (
        (IMPORTED, prices[0], so_far.imported_kwh),
        (EXPORTED, prices[1], so_far.exported_kwh),
    ):
        window = np.full(price.shape, CLOSED, dtype=np.int32)
        gain_per_kwh, energy_kwh = np.zeros(price.shape), np.zeros(len(tariffs))
        for row, tariff in enumerate(tariffs):
            if (allowance := tariff.allowance(sign)) is not None:
                window[row], energy_kwh[row] = allowance.windows(slots.starts, zone), allowance.energy_kwh
                gain_per_kwh[row] = sign * (price[row] - allowance.price) * (window[row] != CLOSED)
        if (window != CLOSED).any():
            own = sites.tariff
            found.append(Allowances(sign, window[own], gain_per_kwh[own], energy_kwh[own], _of_each(sites, used_kwh)))
    return tuple(found)


def local_days(times: np.ndarray, zone: ZoneInfo) -> np.ndarray:
    """Returns the number of each time's day on the local clock."""
    return ((times + utc_offset_s(times, zone)) // DAY_S).astype(np.int32)


def solar_credit_of(sites: Sites, slots: Slots, zone: ZoneInfo, so_far: SoFar) -> SolarCredit | None:
    if not sites.export_only_solar.any():
        return None
    return SolarCredit(local_days(slots.starts, zone), np.maximum(_of_each(sites, so_far.unsold_pv_kwh), 0))


def _of_each(sites: Sites, values: np.ndarray | float) -> np.ndarray:
    return values + np.zeros(len(sites))
