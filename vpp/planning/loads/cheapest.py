"""Schedules a large fleet's loads with no solver: each takes its cheapest energy that the limits leave room for.

It does not count on the batteries, which are planned round the result. But it leaves them the PV that they need more,
and does not take for paid a peak that they would shave.
"""

from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from vpp.model.fleet import NO_FEEDER
from vpp.model.inverter import inverter_room_kw
from vpp.model.loads import Needs
from vpp.planning.loads.peak import needed_rise_kw, paying_rise_kw
from vpp.planning.loads.pieces import Pieces
from vpp.planning.loads.room import NEGLIGIBLE_KW, PeakRoom, Room, sum_before
from vpp.planning.loads.running import Running
from vpp.planning.loads.shaving import shaving_kw
from vpp.planning.loads.starts import Starts
from vpp.planning.loads.tries import best_of, groups_of
from vpp.planning.loads.unbroken import Placing
from vpp.planning.problem import Problem
from vpp.planning.replay import TOLERANCE

_MOST_TRIES = 3  # to meet every need that must be met
_RISES_OF_A_PEAK = 4


class _Rooms(NamedTuple):
    """The room with which every try starts."""

    limits: list[Room]
    below_peak: PeakRoom | None


def cheapest_first(problem: Problem, needs: Needs) -> Running:
    """A need that falls short goes before the others in the next try, since another may have taken its only slots.

    Loads that compete for their site's import limit are also tried one after the other, in both orders.
    """
    pieces, group = Pieces.of(problem, needs), groups_of(problem)[needs.loads.site[needs.load]]
    urgency, packed = np.zeros(len(needs), dtype=int), np.zeros(len(needs), dtype=bool)
    limits, below_peak = list(_limits(problem, needs)), _below_peak(problem, needs)
    rooms = _Rooms(limits, _raised_where_it_pays(needs, pieces, below_peak, fuse=limits[0]))
    filled = partial(_filled, problem, needs, pieces, rooms)
    tries = [filled(order, packed) for order in (urgency, *_in_turn(problem, needs))]
    running = best_of(tries, problem, pieces, below_peak)
    for number in range(1, _MOST_TRIES):
        short = np.isinf(needs.shed_price) & (running.missing_kwh > TOLERANCE)
        if not (short & (running.given_kwh < _most_kwh(needs) - TOLERANCE)).any():
            break
        urgency = urgency + short
        packed = np.isin(group, group[short & needs.unbroken]) & (number > 1)
        tries.append(running := filled(urgency, packed))
    return best_of(tries, problem, pieces, below_peak) if urgency.any() else running


def _in_turn(problem: Problem, needs: Needs) -> Iterator[np.ndarray]:
    """Yields urgencies by which the loads of a crowded site go one by one: the tightest need first, and then last."""
    cells, limit_kw = needs.cells, problem.fleet.sites.import_limit_kw
    if not (np.diff(needs.loads.site) == 0).any() or not np.isfinite(limit_kw).any():
        return
    most_kw = Running(needs, cells.most_kw).site_kw(len(limit_kw))
    too_much = (most_kw > _site_room_kw(problem))[cells.site, cells.slot]
    shared = most_kw[cells.site, cells.slot] > cells.most_kw + NEGLIGIBLE_KW
    if len(crowded := np.unique(cells.need[too_much & shared])):
        slack_h = (_most_kwh(needs) - needs.energy_kwh) / needs.loads.max_kw[needs.load]
        crowded = crowded[np.argsort(slack_h[crowded], kind="stable")]
        turn = np.zeros(len(needs), dtype=int)
        turn[crowded] = sum_before(needs.loads.site[needs.load[crowded]], np.ones(len(crowded)))
        yield from (-turn, turn)


def _most_kwh(needs: Needs) -> np.ndarray:
    return Running(needs, needs.cells.most_kw).given_kwh


def _filled(
    problem: Problem, needs: Needs, pieces: Pieces, untouched: _Rooms, urgency: np.ndarray, packed: np.ndarray
) -> Running:
    """Loads that cannot be shed go first. If they must raise a monthly peak, they do so as little as they can."""
    limits, peak_room = deepcopy(untouched)
    below_peak = [] if peak_room is None else [peak_room]
    unsold, must = _unsold(problem, needs), np.isinf(needs.shed_price)
    pieces, starts = replace(pieces, sources=deepcopy(pieces.sources)), Starts.of(needs)
    rooms = [*reversed(pieces.sources), *limits, *below_peak, *filter(None, [unsold])]
    placing = Placing(needs, pieces, rooms, peak_room, problem.price_scale, packed)
    filling = _Filling(needs, pieces, rooms)
    for level in np.unique(urgency)[::-1]:
        chosen = must & (urgency == level)
        if unsold is not None:
            filling.place(placing, starts[chosen[starts.need]], [unsold, *limits])
        filling.place(placing, starts[chosen[starts.need]], limits)
        chosen &= ~needs.unbroken
        if unsold is not None:
            filling.fill(chosen, [unsold, *below_peak, *limits])
        filling.fill(chosen, [*below_peak, *limits])
        for room in below_peak * _RISES_OF_A_PEAK:
            filling.raise_peak(chosen, room, limits)
            filling.fill(chosen, [room, *limits])
        filling.fill(chosen, limits)
        filling.trim()
    filling.place(placing, starts[~must[starts.need]], limits)
    filling.fill(~must & ~needs.unbroken, [*below_peak, *limits])
    filling.trim()
    return Running(needs, filling.cell_kw)


class _Filling:
    """Gives the needs their pieces in order of price. A cell that starts gets its least power at once."""

    def __init__(self, needs: Needs, pieces: Pieces, all_rooms: Sequence[Room]) -> None:
        self._needs = needs
        self._pieces = pieces
        self._all_rooms = all_rooms
        self.cell_kw = np.zeros(len(needs.cells))
        self._left_kw = needs.energy_kwh / needs.slots.step_h
        self._unbound_kw = self._left_kw.copy()  # what the least powers of its running cells leave of it

    def fill(self, chosen: np.ndarray, rooms: Sequence[Room]) -> None:
        pieces = self._pieces
        for rank in range(pieces.count.max()):
            if not len(need := np.flatnonzero(chosen & (self._left_kw > NEGLIGIBLE_KW) & (rank < pieces.count))):
                break
            self._take(need, pieces.first[need] + rank, rooms)

    def place(self, placing: Placing, starts: Starts, limits: Sequence[Room]) -> None:
        """Gives a whole run to each of these unbroken needs that has none yet."""
        if not len(starts):
            return
        placed = np.bincount(self._needs.cells.need, self.cell_kw, len(self._needs)) > 0
        for cell, kw in placing.place(starts[~placed[starts.need]], limits):
            self.cell_kw[cell] = kw

    def raise_peak(self, chosen: np.ndarray, below_peak: PeakRoom, limits: Sequence[Room]) -> None:
        """Makes room for what these needs still lack, in the cells in which nothing else holds them back."""
        cells, lacks = self._needs.cells, chosen & (self._left_kw > NEGLIGIBLE_KW)
        if not lacks.any():
            return
        least_kw, most_kw = cells.least_kw * (self.cell_kw == 0), cells.most_kw - self.cell_kw
        for room in limits:
            most_kw = np.minimum(most_kw, room.left_kw[room.place])
        may_start = least_kw <= np.minimum(self._unbound_kw[cells.need] + 1e3 * NEGLIGIBLE_KW, most_kw + NEGLIGIBLE_KW)
        most_kw = most_kw * (lacks[cells.need] & may_start)
        below_peak.raise_by(needed_rise_kw(self._needs, below_peak, self._left_kw, least_kw, most_kw))

    def _take(self, need: np.ndarray, piece: np.ndarray, rooms: Sequence[Room]) -> None:
        pieces, cells, cell = self._pieces, self._needs.cells, self._pieces.cell[piece]
        least_kw = cells.least_kw[cell] * (self.cell_kw[cell] == 0)
        kw = np.minimum(self._left_kw[need], cells.most_kw[cell] - self.cell_kw[cell])
        for number, source in enumerate(pieces.sources):
            if (own := pieces.source[piece] == number).any():
                kw[own] = source.fit(cell[own], kw[own], np.zeros(own.sum()))
        pays = (pieces.price[piece] <= self._needs.shed_price[need]) & (kw > NEGLIGIBLE_KW)
        kw = np.maximum(kw, least_kw) * (pays & (least_kw <= self._unbound_kw[need] + 1e3 * NEGLIGIBLE_KW))
        for room in rooms:
            kw = room.fit(cell, kw, least_kw)
        for room in self._all_rooms:
            room.take(cell, kw)
        self.cell_kw[cell] += kw
        self._left_kw[need] -= kw
        self._unbound_kw[need] -= least_kw * (kw > 0)

    def trim(self) -> None:
        """What a last cell took beyond the need, to reach its least power, comes off the dearest of the others."""
        pieces, least_kw = self._pieces, self._needs.cells.least_kw
        beyond_kw = -self._left_kw
        for rank in reversed(range(pieces.count.max() if (beyond_kw > NEGLIGIBLE_KW).any() else 0)):
            need = np.flatnonzero((beyond_kw > NEGLIGIBLE_KW) & (rank < pieces.count))
            cell = pieces.cell[pieces.first[need] + rank]
            less_kw = np.clip(self.cell_kw[cell] - least_kw[cell], 0, beyond_kw[need])
            self.cell_kw[cell] -= less_kw
            beyond_kw[need] -= less_kw
            for room in self._all_rooms:
                room.take(cell, -less_kw)
        self._left_kw = -beyond_kw


def _below_peak(problem: Problem, needs: Needs) -> PeakRoom | None:
    """The import that adds nothing to a peak, once the batteries have shaved the house's own."""
    if (peak := problem.peak) is None:
        return None
    cells, slots = needs.cells, len(needs.slots)
    battery_kw = shaving_kw(problem, peak, np.unique(cells.site[peak.charged(slots)[cells.site, cells.slot]]))
    left_kw = peak.cap_kw(problem.resting_kw - battery_kw) - (_room_taken_kw(problem) - battery_kw)
    return PeakRoom(_own_places(needs), left_kw.ravel(), peak.month(slots), peak.price_per_kw / needs.slots.step_h)


def _raised_where_it_pays(needs: Needs, pieces: Pieces, below_peak: PeakRoom | None, fuse: Room) -> PeakRoom | None:
    if below_peak is None:
        return None
    raised = deepcopy(below_peak)
    raised.raise_by(paying_rise_kw(needs, pieces, below_peak, fuse.left_kw[fuse.place]))
    return raised


def _own_places(needs: Needs) -> np.ndarray:
    """[cell]: its site's slot."""
    return needs.cells.site * len(needs.slots) + needs.cells.slot


def _room_taken_kw(problem: Problem) -> np.ndarray:
    """[site, slot]: the draw to which a load adds. PV that is cut for an export limit would reach it."""
    return problem.net_load_kw + np.maximum(-inverter_room_kw(problem.fleet.sites, problem.pv_kw), 0)


def _unsold(problem: Problem, needs: Needs) -> Room | None:
    """A supplier trades what loads shift. So they first run as they would by themselves, unless that was sold."""
    if problem.nominated_kw is None or problem.supplied is None:
        return None
    cells, slots, traded = needs.cells, len(needs.slots), problem.supplied & problem.trading
    own_kw = Running.at_once(needs).unmanaged.site_kw(len(traded))[traded].sum(axis=0)
    room_kw = np.nan_to_num(own_kw - problem.left_share * np.maximum(problem.nominated_kw, 0))
    return Room(np.where(traded[cells.site], cells.slot, slots), np.append(room_kw, 0))


def _site_room_kw(problem: Problem) -> np.ndarray:
    """[site, slot]: what its import limit leaves for its loads, as a mean over the slot."""
    taken_kw = _room_taken_kw(problem) + problem.surge_kw
    return problem.left_share * (problem.fleet.sites.import_limit_kw[:, None] - taken_kw)


def _limits(problem: Problem, needs: Needs) -> Iterator[Room]:
    """Yields the room under each site's own limit, and then under those that sites share."""
    fleet, cells, net_kw, slots = problem.fleet, needs.cells, problem.resting_kw + problem.surge_kw, len(needs.slots)
    yield Room(_own_places(needs), _site_room_kw(problem).ravel())

    def shared(group: np.ndarray, room_kw: np.ndarray) -> Room:
        """The last row is for the sites in no group."""
        row = np.where(group == NO_FEEDER, len(room_kw), group)[cells.site]
        return Room(row * slots + cells.slot, np.append(problem.left_share * room_kw, np.full(slots, np.inf)))

    if len(fleet.feeders):
        yield shared(fleet.sites.feeder, fleet.feeders.import_limit_kw[:, None] - fleet.by_feeder @ net_kw)
    for event in problem.events:
        inside = event.covers(fleet.sites.feeder)
        baseline_kw = (problem.event_baseline_kw + problem.surge_kw)[inside].sum(axis=0)
        room_kw = event.most_kw(baseline_kw, needs.slots.edges) - net_kw[inside].sum(axis=0)
        yield shared(np.where(inside, 0, NO_FEEDER), room_kw[None])
