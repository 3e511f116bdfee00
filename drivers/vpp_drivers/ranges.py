"""The range of each kind of number and time that comes from outside. docs/configuration.md lists them.

A range refuses only the absurd: what no fleet has, and what would overflow or drown the other numbers in a plan.
People write a huge number such as 1e30 for "no limit", so no upper bound is refused for being too large.
"""

from typing import Any, NamedTuple

_DAY_S = 86_400


class ValueRange(NamedTuple):
    low: float
    high: float

    def excludes(self, values: Any) -> Any:
        """Takes a number or an array. NaN stands for a missing value, and is not excluded."""
        return (values < self.low) | (values > self.high)

    @property
    def mend(self) -> str:
        return f"Give values from {self.low:g} to {self.high:g}."


PRICE = ValueRange(-1e12, 1e12)  # in the unit in which it is given
COST = ValueRange(0, PRICE.high)
MILEAGE_RATIO = ValueRange(0, 1e9)
SHARE = ValueRange(0, 1)
SIGNAL = ValueRange(-1, 1)

FLOW_KW = ValueRange(-1e9, 1e9)
SIZE = ValueRange(0, FLOW_KW.high)  # of a power in kW, or an energy in kWh
NONZERO_SIZE = ValueRange(1e-9, SIZE.high)  # others are divided by it
LIMIT_KW = ValueRange(0, 1e12)  # a larger limit is none
SIGNED_LIMIT_KW = ValueRange(-SIZE.high, LIMIT_KW.high)
FINEST_STEP_KW = 1e-6  # of an offer; a finer step is none
EFFICIENCY = ValueRange(0.001, 1)
AGING_RATING = ValueRange(1e-6, 1e12)  # cycles, years and C-rates

DURATION_S = ValueRange(0, 36_600 * _DAY_S)
INTERVAL_S = ValueRange(1, 366 * _DAY_S)  # also of a market's block
HORIZON_S = ValueRange(INTERVAL_S.low, 3660 * _DAY_S)
PERIOD_S = ValueRange(0.05, _DAY_S)  # of a control loop

YEAR = ValueRange(1970, 2199)
TIME = ValueRange(0, 7_258_118_400)  # those years, in POSIX seconds
YEAR_MEND = f"Give a time in the years {YEAR.low} to {YEAR.high}."
CALENDAR = ValueRange(-62_135_596_800, 253_402_300_799)  # the years 1 to 9999 in UTC, which is all that can be written
