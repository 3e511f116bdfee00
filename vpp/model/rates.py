"""What the aggregator has agreed to pay its participants."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Rates:
    """The three payments of Provost's thesis (2020, equations 3.32 to 3.34), and one for aging.

    Only shares have a default above zero, because no amount suits every currency.
    """

    access_per_kwh_day: float = 0.0  # of capacity between the backup reserve and the ceiling
    availability_per_kwh_h: float = 0.0  # of energy held above the backup reserve, while in service
    usage_per_kwh: float = 0.0  # discharged beyond self-consumption
    usage_share: float = 0.2  # of what that energy is worth at the wholesale price
    aging_share: float = 1.0  # of the aging beyond that of self-consumption


RatesOverTime = Sequence[tuple[float, Rates]]  # each with the time from which it holds; the first from the start
