"""Finds how far it pays to raise a monthly peak, so that loads can take more of their cheap hours."""

import numpy as np

from vpp.model.loads import Needs
from vpp.planning.loads.pieces import Pieces
from vpp.planning.loads.room import NEGLIGIBLE_KW, Room

_LEVELS = 4  # which are tried first
_HALVINGS = 5  # of the step between them, which leaves 0.06 kW for a car of 7 kW


def paying_rise_kw(
    needs: Needs, pieces: Pieces, below_peak: Room, fuse_kw: np.ndarray, peak_price: np.ndarray
) -> np.ndarray:
    """[site]: it is zero unless more pays than the needs must have. `peak_price` is over the length of a slot.

    Each need is judged as if it had its site to itself. `fuse_kw` is what the site's limit leaves of each cell.
    """
    cost = _Cost(needs, pieces, below_peak, fuse_kw, peak_price)
    if not cost.widest_kw.any():
        return cost.widest_kw
    step_kw, best_kw = cost.widest_kw / _LEVELS, np.zeros(len(peak_price))
    least = cost.at(best_kw)

    def better(rise_kw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = cost.at(rise_kw)
        return np.where(found < least, rise_kw, best_kw), np.minimum(found, least)

    for level in range(1, _LEVELS + 1):
        best_kw, least = better(level * step_kw)
    for _ in range(_HALVINGS):
        step_kw = step_kw / 2
        for rise_kw in (np.maximum(best_kw - step_kw, 0), best_kw + step_kw):
            best_kw, least = better(rise_kw)
    return best_kw * np.isfinite(cost.at(np.maximum(best_kw - step_kw, 0)))


class _Cost:
    """What each site's loads and its peak cost together. It is infinite if a need that must be met is not."""

    def __init__(
        self, needs: Needs, pieces: Pieces, below_peak: Room, fuse_kw: np.ndarray, peak_price: np.ndarray
    ) -> None:
        cells, room_kw = needs.cells, below_peak.left_kw[below_peak.place]
        most_kw, self._wanted_kw = np.minimum(cells.most_kw, fuse_kw), needs.energy_kwh / needs.slots.step_h
        judged = (~needs.unbroken & (self._wanted_kw > NEGLIGIBLE_KW))[cells.need]
        self.widest_kw = np.zeros(len(peak_price))
        np.maximum.at(self.widest_kw, cells.site[judged], (most_kw - room_kw)[judged])
        judged &= self.widest_kw[cells.site] > 0

        kept = judged[pieces.cell] & (pieces.price <= needs.shed_price[cells.need[pieces.cell]])
        cell = pieces.cell[kept]
        self._need, self._site, self._price = cells.need[cell], cells.site[cell], pieces.price[kept]
        self._from_kw, self._to_kw = pieces.from_kw[kept], np.minimum(pieces.to_kw[kept], most_kw[cell])
        self._room_kw, self._least_kw = room_kw[cell], cells.least_kw[cell]
        self._first = self._need.searchsorted(self._need)
        self._wanted_kw *= np.bincount(cells.need, judged, len(needs)) > 0
        self._needs, self._peak_price = needs, peak_price

    def at(self, rise_kw: np.ndarray) -> np.ndarray:
        needs, sites = self._needs, len(rise_kw)
        room_kw = self._room_kw + rise_kw[self._site]
        size_kw = np.maximum(np.minimum(self._to_kw, room_kw) - self._from_kw, 0) * (room_kw >= self._least_kw)
        before_kw = np.cumsum(size_kw) - size_kw
        taken_kw = np.clip(self._wanted_kw[self._need] - (before_kw - before_kw[self._first]), 0, size_kw)
        missing_kw = self._wanted_kw - np.bincount(self._need, taken_kw, len(needs))
        shed = np.where(missing_kw > 1e3 * NEGLIGIBLE_KW, needs.shed_price, 0) * missing_kw
        bought = np.bincount(self._site, self._price * taken_kw, sites)
        return bought + np.bincount(needs.loads.site[needs.load], shed, sites) + self._peak_price * rise_kw
