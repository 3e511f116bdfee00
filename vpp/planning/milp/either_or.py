"""The three either-or rules, which get binaries only where a solution has cheated on them.

A battery charges or discharges; a meter imports or exports; an offer is zero or at least the minimum.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from vpp.planning.milp.variables import Variables
from vpp.planning.problem import Problem

_CHEAT_KW = 1e-5


@dataclass(frozen=True)
class Places:
    """A flag for each place at which a rule applies."""

    battery: np.ndarray  # [battery, slot]
    meter: np.ndarray  # [site, slot]
    offers: tuple[np.ndarray, ...]  # for each product, [block]

    def __or__(self, other: "Places") -> "Places":
        offers = tuple(mine | theirs for mine, theirs in zip(self.offers, other.offers, strict=True))
        return Places(self.battery | other.battery, self.meter | other.meter, offers)

    def __sub__(self, other: "Places") -> "Places":
        offers = tuple(mine & ~theirs for mine, theirs in zip(self.offers, other.offers, strict=True))
        return Places(self.battery & ~other.battery, self.meter & ~other.meter, offers)

    def __bool__(self) -> bool:
        return any(flags.any() for flags in (self.battery, self.meter, *self.offers))


def nowhere(problem: Problem) -> Places:
    return Places(
        np.zeros((len(problem.fleet.batteries), len(problem.slots)), dtype=bool),
        np.zeros(problem.load_kw.shape, dtype=bool),
        tuple(np.zeros(len(product.block_start), dtype=bool) for product in problem.products),
    )


def cheats(x: Variables, problem: Problem) -> Places:
    """Importing and exporting at once is a cheat only where it pays; elsewhere the two just net out."""
    return Places(
        np.minimum(x.charge_kw.value, x.discharge_kw.value) > _CHEAT_KW,
        (np.minimum(x.import_kw.value, x.export_kw.value) > _CHEAT_KW) & _export_pays_more(problem),
        tuple(
            held.product.open
            & (held.offer_kw.value > _CHEAT_KW)
            & (held.offer_kw.value < held.product.rules.min_offer_kw - _CHEAT_KW)
            for held in x.products
        ),
    )


def with_their_like(found: Places, x: Variables, problem: Problem, whole_rows: bool) -> Places:
    """Add the places to which a cheat would move next, since each round of chasing it costs a solve."""
    site = problem.fleet.batteries.site
    tempting = (np.minimum(problem.import_price, problem.export_price) < 0)[site] | whole_rows
    return Places(
        found.battery | (found.battery.any(axis=1, keepdims=True) & tempting),
        found.meter.any(axis=1, keepdims=True) & _export_pays_more(problem),
        tuple(
            held.product.open & (held.largest_offer_kw > 0) & flags.any()
            for flags, held in zip(found.offers, x.products, strict=True)
        ),
    )


def sides_taken(x: Variables) -> Places:
    """Where a solution discharges, exports and offers. A cheating offer is rounded down."""
    return Places(
        x.discharge_kw.value > x.charge_kw.value,
        x.export_kw.value > x.import_kw.value,
        tuple(held.offer_kw.value >= held.product.rules.min_offer_kw - 10 * _CHEAT_KW for held in x.products),
    )


def either_or(x: Variables, problem: Problem, places: Places, sides: Places | None) -> list[cp.Constraint]:
    """The rules at these places: with binaries, or with each side fixed, which leaves a linear program."""

    def switch(flags: np.ndarray, fixed: np.ndarray | None) -> cp.Expression:
        return cp.Variable(int(flags.sum()), boolean=True) if fixed is None else cp.Constant(fixed[flags].astype(float))

    constraints = []
    if places.battery.any():
        constraints += _one_direction(
            x, places.battery, switch(places.battery, sides.battery if sides is not None else None)
        )
    if places.meter.any():
        constraints += _one_flow(
            x, problem, places.meter, switch(places.meter, sides.meter if sides is not None else None)
        )
    fixed_offers: Sequence[np.ndarray | None] = [None] * len(x.products) if sides is None else sides.offers
    for held, flags, fixed in zip(x.products, places.offers, fixed_offers, strict=True):
        if flags.any():
            offering = switch(flags, fixed)
            constraints += [
                held.offer_kw[flags] >= held.product.rules.min_offer_kw * offering,
                held.offer_kw[flags] <= cp.multiply(held.largest_offer_kw[flags], offering),
            ]
    return constraints


def _one_direction(x: Variables, at: np.ndarray, discharging: cp.Expression) -> list[cp.Constraint]:
    return [
        x.discharge_kw[at] <= cp.multiply(x.bounds.discharge_kw[at], discharging),
        x.charge_kw[at] <= cp.multiply(x.bounds.charge_kw[at], 1 - discharging),
    ]


def _one_flow(x: Variables, problem: Problem, at: np.ndarray, exporting: cp.Expression) -> list[cp.Constraint]:
    discharge_kw = (problem.fleet.by_site @ x.discharge_kw)[at]
    return [
        x.export_kw[at] <= cp.multiply(x.bounds.export_kw[at], exporting),
        x.import_kw[at] <= cp.multiply(x.bounds.import_kw[at], 1 - exporting),
        # Implied for a whole binary, but it stops a fractional one from exporting energy that no battery gave.
        x.export_kw[at] <= discharge_kw - cp.multiply(problem.net_load_kw[at], exporting),
    ]


def _export_pays_more(problem: Problem) -> np.ndarray:
    return problem.export_price > problem.import_price
