"""Cuts the energy that a load could take in each slot into pieces, each with its price and its own supply."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from vpp.model.allowances import CLOSED, IMPORTED, opens
from vpp.model.battery import round_trip_efficiency
from vpp.model.inverter import cut_kw, inverter_room_kw
from vpp.model.loads import Needs
from vpp.planning.loads.room import NEGLIGIBLE_KW, Room
from vpp.planning.problem import Problem

_TIE = 1e-6  # of the largest price


@dataclass(frozen=True)
class Pieces:
    """They are sorted by need, price and time."""

    cell: np.ndarray
    price: np.ndarray
    source: np.ndarray  # its place in `sources`; one past them is the grid
    first: np.ndarray  # [need]
    count: np.ndarray  # [need]
    sources: list[Room]
    source_price: np.ndarray  # [source, cell], with the grid last

    @classmethod
    def of(cls, problem: Problem, needs: Needs) -> "Pieces":
        cells = needs.cells
        sites, own = np.unique(cells.site, return_inverse=True)
        part, at = replace(problem.of_sites(sites), shifted_kw=None), (own, cells.slot)
        buy = part.import_price[at]
        beside, crowds_out = _beside_charging(part, at, cells.most_kw)
        sources, prices = zip(*_of_surplus(part, at), *_of_allowances(part, at), (beside, buy), strict=True)
        sizes_kw = [source.left_kw[source.place] for source in sources]
        offered = np.array([*(kw > NEGLIGIBLE_KW for kw in sizes_kw), np.ones(len(cells), dtype=bool)])
        dearest = np.max(np.where(offered[:-1], prices, -np.inf), axis=0)
        # A load with a least power has to buy what its source lacks of that.
        bought = [np.clip(1 - kw / np.maximum(cells.least_kw, NEGLIGIBLE_KW), 0, 1) for kw in sizes_kw]
        price = np.array([*(own + share * (buy - own) for own, share in zip(prices, bought, strict=True)), buy])
        price[-1] = np.maximum(buy, dearest) + _TIE * part.price_scale * crowds_out

        source, cell = np.nonzero(offered)
        order = np.lexsort((source, cell, price[source, cell], cells.need[cell]))
        source, cell, count = source[order], cell[order], np.bincount(cells.need[cell])
        return cls(cell, price[source, cell], source, np.cumsum(count) - count, count, list(sources), price)

    def cost(self, cell: np.ndarray, kw: np.ndarray) -> np.ndarray:
        """What this power costs for an hour in each of these cells, from the cheapest of what is left."""
        sizes_kw = np.array([*(source.left_kw[source.place[cell]] for source in self.sources), kw])
        price = self.source_price[:, cell]
        order = np.argsort(price, axis=0)
        reach_kw = np.maximum.accumulate(np.take_along_axis(np.clip(sizes_kw, 0, kw), order, 0))
        return (np.take_along_axis(price, order, 0) * np.diff(reach_kw, axis=0, prepend=0)).sum(axis=0)


def _of_surplus(part: Problem, at: tuple[np.ndarray, np.ndarray]) -> Iterator[tuple[Room, np.ndarray]]:
    """What a self-consuming home would export beyond its limit; would cut; would not store; and all its surplus."""
    fleet, place = part.fleet, at[0] * len(part.slots) + at[1]
    battery_kw, surplus_kw = fleet.by_site @ part.baseline_kw, np.maximum(-part.net_load_kw, 0)
    cut_off_kw = cut_kw(fleet.sites, part.load_kw, part.pv_kw, np.minimum(battery_kw, 0), commanded=True)
    sell = np.where(fleet.sites.pv_curtailable[:, None], np.maximum(part.export_price, 0), part.export_price)[at]
    refill = np.where(fleet.sites.may_charge_from_grid[at[0]], part.import_price[at], np.inf)
    stored = np.maximum(sell, np.minimum(_stored_worth(part, battery_kw)[at[0]], refill))
    clipped_kw = np.maximum(-inverter_room_kw(fleet.sites, part.pv_kw), 0)  # which cannot reach a load
    lost_kw, reaching_kw = np.maximum(cut_off_kw - clipped_kw, 0), surplus_kw - clipped_kw
    beyond_limit_kw = np.minimum(battery_kw, 0) - part.net_load_kw - fleet.sites.export_limit_kw[:, None] - cut_off_kw
    yield Room(place, beyond_limit_kw.ravel()), np.full(len(place), -2 * part.price_scale)
    yield Room(place, lost_kw.ravel()), np.minimum(sell, 0)
    yield Room(place, np.minimum(surplus_kw + np.minimum(battery_kw, 0), reaching_kw).ravel()), sell
    yield Room(place, reaching_kw.ravel()), stored


def _stored_worth(part: Problem, battery_kw: np.ndarray) -> np.ndarray:
    """[site]: what a kWh of surplus saves by way of its batteries, which cover the load or keep it to the end."""
    batteries, by_site = part.fleet.batteries, part.fleet.by_site
    given_kw, site = np.maximum(battery_kw, 0), batteries.site
    saved = (part.import_price * given_kw).sum(axis=1) / np.maximum(given_kw.sum(axis=1), NEGLIGIBLE_KW)
    aging = batteries.aging.cost_per_kwh[:, 0]
    worth = np.maximum(
        (saved[site] - aging) * round_trip_efficiency(batteries),
        part.terminal_value_per_kwh * batteries.charge_efficiency,
    )
    return by_site @ (worth - aging) / np.bincount(site)


def _beside_charging(part: Problem, at: tuple[np.ndarray, np.ndarray], most_kw: np.ndarray) -> tuple[Room, np.ndarray]:
    """The import that still lets the batteries charge in full, and the cells at which a load could take more.

    A load takes that first from each slot of one price, since the slots that are cheap for it are so for them too.
    """
    fleet, place = part.fleet, at[0] * len(part.slots) + at[1]
    charge_kw = fleet.by_site @ fleet.batteries.max_charge_kw * fleet.sites.may_charge_from_grid
    room_kw = ((fleet.sites.import_limit_kw - charge_kw)[:, None] - np.maximum(part.net_load_kw, 0)).ravel()
    crowds_out = (room_kw[place] < most_kw) & (charge_kw > 0)[at[0]]
    return Room(place, np.where(np.bincount(place, crowds_out, len(room_kw)) > 0, room_kw, 0)), crowds_out


def _of_allowances(part: Problem, at: tuple[np.ndarray, np.ndarray]) -> Iterator[tuple[Room, np.ndarray]]:
    """What the house leaves of each window's cheaper imports."""
    for each in part.allowances:
        if each.sign == IMPORTED:
            window = np.cumsum(opens(each.window)).reshape(each.window.shape) - 1
            granted_kw = (each.granted_kwh / part.slots.step_h)[opens(each.window)]
            house_kw = np.bincount(window.ravel(), (each.flow(part.net_load_kw) * (each.window != CLOSED)).ravel())
            yield Room(window[at], granted_kw - house_kw), (part.import_price - each.gain_per_kwh)[at]
