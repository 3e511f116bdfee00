"""Spreads flexible loads over their windows during a pause, so that none sets the month's peak for want of a plan."""

import numpy as np

from vpp.model.readings import Readings
from vpp.planning.portfolio import Portfolio
from vpp.planning.running_terms import in_peak_periods
from vpp.series.slots import Slots

WAITS_FROM_S = 60.0  # before its window opens, a load is told to wait, or it would start at full power
_STEPS_A_KW = 10  # so that a load is not told each small change of its need
_EARLY_S = 30.0  # a load may answer late, and must still be done when its window closes


def even_power_kw(needed_kwh: np.ndarray, left_s: np.ndarray) -> np.ndarray:
    """[load]: the even power that meets its need a little before its window closes."""
    return needed_kwh * 3600 / np.maximum(left_s - _EARLY_S, 1)


def paced_kw(portfolio: Portfolio, readings: Readings, closes: np.ndarray) -> np.ndarray:
    """[load]: the least even power that meets its need by the time that its window `closes`.

    It is NaN for one that is to run by itself: outside its window, or while its import counts toward no peak charge.
    """
    loads, now = portfolio.loads, readings.time
    interval = Slots(portfolio.slot_start(now), portfolio.interval_s, 1)
    counted = in_peak_periods(portfolio.tariffs, interval)[portfolio.fleet.sites.tariff, 0]
    priced = portfolio.peak_price_per_kw > 0
    charged = (counted & priced)[loads.site]
    even_kw = even_power_kw(readings.needed_kwh, closes - now)
    power_kw = np.clip(np.ceil(even_kw * _STEPS_A_KW) / _STEPS_A_KW, loads.min_kw * (even_kw > 0), loads.max_kw)
    opening = np.zeros(len(loads), dtype=bool)
    opening[loads.windows(now, now + WAITS_FROM_S, portfolio.zone)[0]] = True
    waits = opening & ~(now < closes) & priced[loads.site]
    return np.select([charged & (now < closes), waits], [power_kw, 0], np.nan)
