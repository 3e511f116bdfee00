"""Phrases that the description of a configuration and its warnings share."""

from calendar import month_abbr

import numpy as np

from vpp.series.prices import Period
from vpp.series.slots import time_of_day

_DAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun", "holidays")


def range_of(values: np.ndarray) -> str:
    low, high = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
    return f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}"


def first_and_more(names: np.ndarray | list[str]) -> str:
    return names[0] if len(names) == 1 else f"{names[0]} and {len(names) - 1:,} more"


def and_others(count: int, noun: str) -> str:
    """Follows what is said of the first of `count` things, and is empty if that is the only one."""
    return f" (likewise for {count - 1:,} more {noun}{'s' * (count > 2)})" if count > 1 else ""


def period_in_words(period: Period) -> str:
    days = "" if len(set(period.days)) == len(_DAYS) else " on " + ", ".join(_DAYS[day] for day in period.days)
    months = "" if len(set(period.months)) == 12 else " in " + ", ".join(month_abbr[m] for m in period.months)
    return f"from {time_of_day(period.from_minute)} to {time_of_day(period.to_minute)}{days}{months}"
