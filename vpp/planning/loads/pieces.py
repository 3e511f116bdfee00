"""Cuts the energy that a load could take in each slot into pieces, each with its price and its own supply."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from vpp.model.allowances import CLOSED, IMPORTED, opens
from vpp.model.inverter import cut_kw, inverter_room_kw
from vpp.model.loads import Needs
from vpp.planning.loads.room import NEGLIGIBLE_KW, ImportRoom, Room
from vpp.planning.loads.worth import price_beyond, selling_price, stored_worth
from vpp.planning.problem import Problem

_TIE = 1e-6  # of the largest price
_LEAST_IMPORT_KW = 1e-3


@dataclass(frozen=True)
class Pieces:
    """They are sorted by need, price and time.

    A load draws on the sources in their order: PV, an allowance, and the grid. Each size includes those before it.
    """

    cell: np.ndarray
    price: np.ndarray
    source: np.ndarray  # its place in `sources`; one past them is the grid
    from_kw: np.ndarray  # the cell's power at which it begins
    to_kw: np.ndarray
    first: np.ndarray  # [need]
    count: np.ndarray  # [need]
    sources: list[Room]
    source_price: np.ndarray  # [source, cell], with the grid last

    @classmethod
    def of(cls, problem: Problem, needs: Needs) -> "Pieces":
        cells, wanted_kw = needs.cells, needs.energy_kwh / needs.slots.step_h
        sites, own = np.unique(cells.site, return_inverse=True)
        part, at = replace(problem.of_sites(sites), shifted_kw=None), (own, cells.slot)
        site_wanted_kw = np.full(len(sites), NEGLIGIBLE_KW)
        np.maximum.at(site_wanted_kw, own, wanted_kw[cells.need])
        of_pv = list(_of_surplus(part, at, site_wanted_kw))
        of_allowances, buy = _of_imports(part, at, surplus=of_pv[-1][0])
        toll = _toll_on_imports(part, at, np.minimum(cells.most_kw, wanted_kw[cells.need]), *of_pv[-1])
        of_allowances, buy = [(room, price + toll) for room, price in of_allowances], buy + toll
        beside, crowds_out = _beside_charging(part, at, cells.most_kw)
        sources, prices = zip(*of_pv, *of_allowances, (beside, buy), strict=True)
        source_price = np.array([*prices, buy])
        sizes_kw = np.array([*(source.size_kw(np.arange(len(cells))) for source in sources), cells.most_kw])
        offered = np.array([*(source.left_kw[source.place] > NEGLIGIBLE_KW for source in sources), cells.most_kw >= 0])

        price, mixed = source_price.copy(), np.flatnonzero(offered[:-2].any(axis=0))
        most_kw = np.minimum(cells.most_kw, wanted_kw[cells.need])[mixed]
        price[:, mixed] = _as_reached(source_price[:, mixed], sizes_kw[:, mixed], cells.least_kw[mixed], most_kw)
        price[-1] += _TIE * part.price_scale * crowds_out

        source, cell = np.nonzero(offered)
        order = np.lexsort((source, cell, price[source, cell], cells.need[cell]))
        source, cell, count = source[order], cell[order], np.bincount(cells.need[cell])
        reach_kw = np.maximum.accumulate(np.maximum(sizes_kw, 0))
        span_kw = reach_kw[source - 1, cell] * (source > 0), reach_kw[source, cell]
        first = np.cumsum(count) - count
        return cls(cell, price[source, cell], source, *span_kw, first, count, list(sources), source_price)

    def cost(self, cell: np.ndarray, kw: np.ndarray) -> np.ndarray:
        """What this power costs for an hour in each of these cells, from what is left."""
        sizes_kw = np.array([*(source.size_kw(cell) for source in self.sources), kw])
        return (self.source_price[:, cell] * _drawn_kw(sizes_kw, kw)).sum(axis=0)


def _drawn_kw(sizes_kw: np.ndarray, kw: np.ndarray) -> np.ndarray:
    """[source, cell]: the part of this power that comes from each source."""
    return np.diff(np.maximum.accumulate(np.clip(sizes_kw, 0, kw)), axis=0, prepend=0)


def _as_reached(price: np.ndarray, sizes_kw: np.ndarray, least_kw: np.ndarray, most_kw: np.ndarray) -> np.ndarray:
    """[source, cell]: the mean price of all that a load must take to have a source.

    That includes a dearer source before it, and as much of those after it as the load's least power needs.
    """
    reached, step_kw = price.copy(), _drawn_kw(sizes_kw, most_kw)
    for number in range(1, len(price)):
        cost, kw = price[number] * step_kw[number], step_kw[number]
        for before in reversed(range(number)):
            cost, kw = cost + price[before] * step_kw[before], kw + step_kw[before]
            mean = np.divide(cost, kw, out=reached[number].copy(), where=kw > NEGLIGIBLE_KW)
            reached[number] = np.maximum(reached[number], mean)
    at_least = (price * _drawn_kw(sizes_kw, least_kw)).sum(axis=0) / np.maximum(least_kw, NEGLIGIBLE_KW)
    return np.where(sizes_kw < least_kw, at_least, reached)


def _of_surplus(
    part: Problem, at: tuple[np.ndarray, np.ndarray], wanted_kw: np.ndarray
) -> Iterator[tuple[Room, np.ndarray]]:
    """What a self-consuming home would export beyond its limit; would cut; would not store; and all its surplus."""
    fleet, place = part.fleet, at[0] * len(part.slots) + at[1]
    battery_kw, surplus_kw = fleet.by_site @ part.baseline_kw, np.maximum(-part.net_load_kw, 0)
    cut_off_kw = cut_kw(fleet.sites, part.load_kw, part.pv_kw, np.minimum(battery_kw, 0), commanded=True)
    selling = selling_price(part)
    sell, refill = selling[at], np.where(fleet.sites.may_charge_from_grid[at[0]], part.import_price[at], np.inf)
    stored = np.maximum(sell, np.minimum(stored_worth(part, battery_kw, selling, wanted_kw)[at], refill))
    clipped_kw = np.maximum(-inverter_room_kw(fleet.sites, part.pv_kw), 0)  # which cannot reach a load
    lost_kw, reaching_kw = np.maximum(cut_off_kw - clipped_kw, 0), surplus_kw - clipped_kw
    beyond_limit_kw = np.minimum(battery_kw, 0) - part.net_load_kw - fleet.sites.export_limit_kw[:, None] - cut_off_kw
    yield Room(place, beyond_limit_kw.ravel()), np.full(len(place), -2 * part.price_scale)
    yield Room(place, lost_kw.ravel()), np.minimum(sell, 0)
    yield Room(place, np.minimum(surplus_kw + np.minimum(battery_kw, 0), reaching_kw).ravel()), sell
    yield Room(place, reaching_kw.ravel()), stored


def _toll_on_imports(
    part: Problem, at: tuple[np.ndarray, np.ndarray], most_kw: np.ndarray, surplus: Room, stored: np.ndarray
) -> np.ndarray | float:
    """[cell]: what an import costs beyond its price, since a battery that may not buy cannot charge beside it.

    The clipped PV that it would store is then lost. That loss is spread over all that the load could import.
    """
    fleet = part.fleet
    if not (np.isfinite(fleet.sites.inverter_limit_kw) & ~fleet.sites.may_charge_from_grid).any():
        return 0.0
    charge_kw = -(fleet.by_site @ part.baseline_kw) * ~fleet.sites.may_charge_from_grid[:, None]
    lost_kw = np.maximum(np.minimum(-inverter_room_kw(fleet.sites, part.pv_kw), charge_kw), 0)[at]
    imported_kw = most_kw - np.maximum(surplus.left_kw[surplus.place], 0)
    return np.divide(
        np.maximum(stored, 0) * lost_kw, imported_kw, out=np.zeros(len(most_kw)), where=imported_kw > _LEAST_IMPORT_KW
    )


def _beside_charging(part: Problem, at: tuple[np.ndarray, np.ndarray], most_kw: np.ndarray) -> tuple[Room, np.ndarray]:
    """The import that still lets the batteries charge in full, and the cells at which a load could take more.

    A load takes that first from each slot of one price, since the slots that are cheap for it are so for them too.
    """
    fleet, place = part.fleet, at[0] * len(part.slots) + at[1]
    charge_kw = fleet.by_site @ fleet.batteries.max_charge_kw * fleet.sites.may_charge_from_grid
    room_kw = ((fleet.sites.import_limit_kw - charge_kw)[:, None] - np.maximum(part.net_load_kw, 0)).ravel()
    crowds_out = (room_kw[place] < most_kw) & (charge_kw > 0)[at[0]]
    return Room(place, np.where(np.bincount(place, crowds_out, len(room_kw)) > 0, room_kw, 0)), crowds_out


def _of_imports(
    part: Problem, at: tuple[np.ndarray, np.ndarray], surplus: Room
) -> tuple[list[tuple[Room, np.ndarray]], np.ndarray]:
    """Returns what the house leaves of each window's cheaper imports, and the price of any other import."""
    each = next((each for each in part.allowances if each.sign == IMPORTED), None)
    if each is None:
        return [], part.import_price[at]
    window = np.cumsum(opens(each.window)).reshape(each.window.shape) - 1
    granted_kw = (each.granted_kwh / part.slots.step_h)[opens(each.window)]
    house_kw = np.bincount(window.ravel(), (each.flow(part.net_load_kw) * (each.window != CLOSED)).ravel())
    room = ImportRoom(window[at], granted_kw - house_kw, surplus)
    return [(room, (part.import_price - each.gain_per_kwh)[at])], price_beyond(part, each)[at]
