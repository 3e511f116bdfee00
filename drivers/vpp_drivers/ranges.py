"""The range of each kind of number and time that comes from outside. docs/configuration.md lists them.

A range refuses only the absurd: what no fleet has, and what would overflow or drown the other numbers in a plan.
"""

from typing import Any, NamedTuple

_DAY_S = 86_400


class Range(NamedTuple):
    low: float
    high: float

    def excludes(self, values: Any) -> Any:
        """Takes a number or an array. NaN stands for a missing value, and is not excluded."""
        return (values < self.low) | (values > self.high)

    @property
    def mend(self) -> str:
        return f"Give values from {self.low:g} to {self.high:g}."


PRICE = Range(-1e12, 1e12)  # in the unit in which it is given
COST = Range(0, PRICE.high)
MILEAGE_RATIO = Range(0, 1e9)
SHARE = Range(0, 1)
SIGNAL = Range(-1, 1)

FLOW_KW = Range(-1e9, 1e9)
SIZE = Range(0, FLOW_KW.high)  # of a power in kW, or an energy in kWh
NONZERO_SIZE = Range(1e-6, SIZE.high)  # others are divided by it
LIMIT_KW = Range(0, 1e12)  # people write a row of nines for no limit
SIGNED_LIMIT_KW = Range(-SIZE.high, LIMIT_KW.high)
EFFICIENCY = Range(0.001, 1)
AGING_RATING = Range(1e-6, 1e12)  # cycles, years and C-rates

DURATION_S = Range(0, 36_600 * _DAY_S)
INTERVAL_S = Range(1, 366 * _DAY_S)  # also of a market's block
HORIZON_S = Range(INTERVAL_S.low, 3660 * _DAY_S)
PERIOD_S = Range(0.05, _DAY_S)  # of a control loop

YEAR = Range(1970, 2199)
TIME = Range(0, 7_258_118_400)  # those years, in POSIX seconds
YEAR_MEND = f"Give a time in the years {YEAR.low} to {YEAR.high}."
CALENDAR = Range(-62_135_596_800, 253_402_300_799)  # the years 1 to 9999 in UTC, which is all that can be written
