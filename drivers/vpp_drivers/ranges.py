"""The range of each kind of number and time that comes from outside. docs/configuration.md lists them.

A range refuses only the absurd: what no fleet has, and what would overflow or drown the other numbers in a plan.
"""

from typing import Any, NamedTuple

_DAY_S = 86_400


class Bounds(NamedTuple):
    low: float
    high: float

    def excludes(self, values: Any) -> Any:
        """Takes a number or an array. NaN stands for a missing value, and is not excluded."""
        return (values < self.low) | (values > self.high)

    @property
    def mend(self) -> str:
        return f"Give values from {self.low:g} to {self.high:g}."


PRICE = Bounds(-1e12, 1e12)  # in the unit in which it is given
COST = Bounds(0, PRICE.high)
MILEAGE_RATIO = Bounds(0, 1e9)
SHARE = Bounds(0, 1)
SIGNAL = Bounds(-1, 1)

FLOW_KW = Bounds(-1e9, 1e9)
SIZE = Bounds(0, FLOW_KW.high)  # of a power in kW, or an energy in kWh
NONZERO_SIZE = Bounds(1e-6, SIZE.high)  # others are divided by it
LIMIT_KW = Bounds(0, 1e12)  # people write a row of nines for no limit
SIGNED_LIMIT_KW = Bounds(-SIZE.high, LIMIT_KW.high)
EFFICIENCY = Bounds(0.001, 1)
AGING_RATING = Bounds(1e-6, 1e12)  # cycles, years and C-rates

DURATION_S = Bounds(0, 36_600 * _DAY_S)
INTERVAL_S = Bounds(1, 366 * _DAY_S)  # also of a market's block
HORIZON_S = Bounds(INTERVAL_S.low, 3660 * _DAY_S)
PERIOD_S = Bounds(0.05, _DAY_S)  # of a control loop

YEAR = Bounds(1970, 2199)
TIME = Bounds(0, 7_258_118_400)  # those years, in POSIX seconds
YEAR_MEND = f"Give a time in the years {YEAR.low} to {YEAR.high}."
CALENDAR = Bounds(-62_135_596_800, 253_402_300_799)  # the years 1 to 9999 in UTC, which is all that can be written
