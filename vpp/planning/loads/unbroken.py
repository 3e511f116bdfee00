"""Gives each unbroken load of a large fleet its cheapest start that the limits leave room for."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from vpp.model.loads import Needs
from vpp.planning.loads.pieces import Pieces
from vpp.planning.loads.room import NEGLIGIBLE_KW, PeakRoom, Room, sum_before
from vpp.planning.loads.starts import Starts

_COST_DIGITS = 6  # in units of the largest price, so that of starts that cost the same the earliest is taken


@dataclass(frozen=True)
class Placing:
    """Places whole runs, and takes their power from every room."""

    needs: Needs
    pieces: Pieces
    rooms: Sequence[Room]
    below_peak: PeakRoom | None
    price_scale: float
    packed: np.ndarray  # [need]: it takes its earliest start whatever that costs, to leave no gap that is of no use

    def place(self, starts: Starts, limits: Sequence[Room]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yields cells and their power. A site's loads take turns, the one with the fewest starts first."""
        need, choices = np.unique(starts.need, return_counts=True)
        need = need[np.argsort(choices, kind="stable")]
        turn = np.zeros(len(self.needs), dtype=int)
        turn[need] = sum_before(self.needs.loads.site[self.needs.load[need]], np.ones(len(need)))
        binding = [room for room in limits if np.isfinite(room.left_kw).any()]
        for number in np.unique(turn[need]):
            waiting = self._by_cost(starts[turn[starts.need] == number])
            while len(waiting := waiting[self._fits(waiting, binding)]):
                best = waiting[np.diff(waiting.need, prepend=-1) > 0]
                row, cell, kw = best.runs(self.needs.cells.most_kw)
                served = self._served(row, cell, kw, binding)
                self._take(cell[served[row]], kw[served[row]])
                yield cell[served[row]], kw[served[row]]
                waiting = waiting[~np.isin(waiting.need, best.need[served])]
            if self.below_peak is not None:  # a peak that a run has raised is there for the site's other loads too
                self.below_peak.raise_by(self.below_peak.excess_kw())

    def _by_cost(self, starts: Starts) -> Starts:
        """Sorts each need's starts, and drops those that cost more than shedding the whole run."""
        needs, cells = self.needs, self.needs.cells
        own = np.flatnonzero(np.isin(cells.need, starts.need))
        full_cost = np.zeros(len(cells))
        full_cost[own] = self.pieces.cost(own, cells.most_kw[own])
        cost = starts.before_last(full_cost) + self.pieces.cost(starts.last, starts.last_kw)
        cost += self._peak_cost(starts)
        shed_cost = needs.shed_price[starts.need] * needs.energy_kwh[starts.need] / needs.slots.step_h
        cost, shed_cost = (np.round(each / self.price_scale, _COST_DIGITS) for each in (cost, shed_cost))
        order = np.lexsort((cost * ~self.packed[starts.need], starts.need))
        return starts[order[(cost <= shed_cost)[order]]]

    def _peak_cost(self, starts: Starts) -> np.ndarray | float:
        """[start]: a run that crosses the month's end pays for what it adds to each month's peak."""
        if (peak := self.below_peak) is None:
            return 0.0
        cells, room_kw = self.needs.cells, peak.left_kw[peak.place]
        over_kw, month = cells.most_kw - room_kw, peak.month[cells.slot]
        rise_kw = np.zeros((len(starts), peak.shape[1]))
        rise_kw[np.arange(len(starts)), month[starts.last]] = np.maximum(starts.last_kw - room_kw[starts.last], 0)
        for offset in range((starts.last - starts.first).max()):
            rows = np.flatnonzero(starts.first + offset < starts.last)
            cell = starts.first[rows] + offset
            rise_kw[rows, month[cell]] = np.maximum(rise_kw[rows, month[cell]], over_kw[cell])
        return peak.price[cells.site[starts.first]] * rise_kw.sum(axis=1)

    def _fits(self, starts: Starts, limits: Sequence[Room]) -> np.ndarray:
        """[start]: there is room for its run, if no other is placed."""
        if not limits or not len(starts):
            return np.ones(len(starts), dtype=bool)
        room_kw = np.min([room.left_kw[room.place] for room in limits], axis=0) + NEGLIGIBLE_KW
        blocked = starts.before_last(room_kw < self.needs.cells.most_kw) > 0
        return ~blocked & (starts.last_kw <= room_kw[starts.last])

    def _served(self, row: np.ndarray, cell: np.ndarray, kw: np.ndarray, limits: Sequence[Room]) -> np.ndarray:
        """[run]: there is room for it after all the runs before it. The first always has room."""
        refused = np.zeros(len(cell), dtype=bool)
        for room in limits:
            place = room.place[cell]
            refused |= sum_before(place, kw) + kw > room.left_kw[place] + 1e3 * NEGLIGIBLE_KW
        return np.bincount(row, refused * (row > 0)) == 0

    def _take(self, cell: np.ndarray, kw: np.ndarray) -> None:
        for room in self.rooms:
            room.take(cell, kw)
