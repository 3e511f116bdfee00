"""Lays out a household's allowances for its statement, so that it can check them day by day."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, timedelta
from itertools import groupby, pairwise
from math import inf
from operator import itemgetter

from vpp.earnings.accounts import Settlement
from vpp.earnings.allowances import SIDES, allowances_in_turn
from vpp.earnings.bills import Bill
from vpp.model.allowances import Allowance
from vpp.series.slots import Slots


@dataclass(frozen=True)
class Use:
    """One window on one bill. What an earlier statement used of it is not available."""

    used_kwh: float
    available_kwh: float
    beyond_kwh: float  # that flowed in the window at the usual price

    @classmethod
    def of(cls, bill: Bill, place: tuple[int, int, int]) -> "Use":
        used_kwh = bill.allowed_kwh[place]
        return cls(used_kwh, used_kwh + bill.unused_kwh[place], bill.in_window_kwh[place] - used_kwh)


@dataclass(frozen=True)
class Shown:
    """One side of a tariff. Each pair is inside the programme, and outside."""

    side: str
    terms: list[tuple[float, Allowance | None]]  # each with the time from which it held
    kwh: list[float]
    amount: list[int]
    days: list[tuple[date, list[Use]]]  # on which a window opened


def allowances_shown(settlement: Settlement, site: int, days: range) -> Iterator[Shown]:
    """`days` are the period's `window_days`. One on which nothing flowed in the window is left out."""
    bills = settlement.participants.inside, settlement.participants.outside
    for side, (name, sign) in enumerate(SIDES.items() if bills[0].allowed_kwh.size else ()):
        terms = _during(allowances_in_turn(settlement.tariffs[site], sign), settlement.slots)
        if not any(allowance for _, allowance in terms):
            continue
        rows = []
        for place, day in enumerate(days):
            uses = [Use.of(bill, (site, side, place)) for bill in bills]
            if any(use.used_kwh or use.beyond_kwh for use in uses):
                rows.append((date(1970, 1, 1) + timedelta(day), uses))
        kwh = [bill.allowed_kwh[site, side].sum() for bill in bills]
        yield Shown(name, terms, kwh, [bill.allowed_amount[site, side] for bill in bills], rows)


def _during(terms: list[tuple[float, Allowance | None]], slots: Slots) -> list[tuple[float, Allowance | None]]:
    spans = pairwise([*terms, (inf, None)])
    held = [(max(start, slots.start), each) for (start, each), (end, _) in spans if end > max(start, slots.start)]
    return [next(same) for _, same in groupby(held, itemgetter(1))]
