"""Finds how far loads raise a monthly peak: as far as their cheap hours pay for it, and as far as they must."""

import numpy as np

from vpp.model.loads import Needs
from vpp.planning.loads.pieces import Pieces
from vpp.planning.loads.room import NEGLIGIBLE_KW, PeakRoom

_LEVELS = 4  # which are tried first
_HALVINGS = 5  # of the step between them, which leaves 0.06 kW for a car of 7 kW
_FINE_HALVINGS = 16  # which leave 0.1 W for that car


def needed_rise_kw(
    needs: Needs, below_peak: PeakRoom, lacking_kw: np.ndarray, least_kw: np.ndarray, most_kw: np.ndarray
) -> np.ndarray:
    """[site, month]: the least rise that gives each need what it lacks, in the month in which a kW gives it most.

    `lacking_kw` is [need], over the length of a slot. A cell can take nothing more, or from `least_kw` to `most_kw`.
    A need that one month cannot hold gets the rise that fills that month, and takes another call.
    """
    cells, (sites, months) = needs.cells, below_peak.shape
    cell = np.flatnonzero((most_kw > NEGLIGIBLE_KW) & np.isfinite(below_peak.left_kw[below_peak.place]))
    # An option is one need's cells in one month.
    option, first, row = np.unique(
        cells.need[cell] * months + below_peak.month_of(cell), return_index=True, return_inverse=True
    )
    need, own_peak = option // months, cells.site[cell[first]] * months + option % months
    wanted_kw = np.minimum(lacking_kw[need], np.bincount(row, most_kw[cell]))
    option_kw = _least_rise_kw(row, below_peak.size_kw(cell), least_kw[cell], most_kw[cell], wanted_kw)
    order = np.lexsort((option_kw / wanted_kw, need))
    best = order[np.diff(need[order], prepend=-1) > 0]

    # Needs that share slots want at least their sum, spread over all of those slots.
    taken = np.isin(row, best)
    places, at = np.unique(below_peak.place[cell[taken]], return_index=True)
    of_place = own_peak[row[taken][at]]
    left_kw = np.bincount(of_place, np.maximum(below_peak.left_kw[places], 0), sites * months)
    together_kw = np.bincount(own_peak[best], wanted_kw[best], sites * months) - left_kw
    rise_kw = np.maximum(together_kw, 0) / np.maximum(np.bincount(of_place, minlength=sites * months), 1)
    np.maximum.at(rise_kw, own_peak[best], option_kw[best])
    return rise_kw.reshape(sites, months)


def _least_rise_kw(
    row: np.ndarray, room_kw: np.ndarray, least_kw: np.ndarray, most_kw: np.ndarray, wanted_kw: np.ndarray
) -> np.ndarray:
    """[row]: the least rise of its cells' room with which they hold what it wants."""
    low_kw, high_kw = np.zeros(len(wanted_kw)), np.zeros(len(wanted_kw))
    np.maximum.at(high_kw, row, most_kw - room_kw)
    for _ in range(_FINE_HALVINGS):
        middle_kw = (low_kw + high_kw) / 2
        size_kw = np.minimum(room_kw + middle_kw[row], most_kw)
        enough = np.bincount(row, size_kw * (size_kw >= least_kw)) >= wanted_kw
        low_kw, high_kw = np.where(enough, low_kw, middle_kw), np.where(enough, middle_kw, high_kw)
    return high_kw


def paying_rise_kw(needs: Needs, pieces: Pieces, below_peak: PeakRoom, fuse_kw: np.ndarray) -> np.ndarray:
    """[site, month]: it is zero unless more pays than the needs must have.

    Each need is judged as if it had its site to itself. `fuse_kw` is what the site's limit leaves of each cell.
    At a month's turn, a site takes the best of raising either peak and raising both alike.
    """
    sites, months = below_peak.shape
    rise_kw, least = np.zeros((sites, months)), np.full(sites, np.inf)
    for raised in np.array([[True]] if months == 1 else [[True, False], [False, True], [True, True]]):
        found_kw, found = _best_rise_kw(_Cost(needs, pieces, below_peak, fuse_kw, raised))
        rise_kw = np.where((found < least)[:, None], np.outer(found_kw, raised), rise_kw)
        least = np.minimum(found, least)
    return rise_kw


def _best_rise_kw(cost: "_Cost") -> tuple[np.ndarray, np.ndarray]:
    """Returns each site's rise and its least cost. That is infinite where no load could use a rise."""
    if not cost.widest_kw.any():
        return cost.widest_kw, np.full(len(cost.widest_kw), np.inf)
    step_kw, best_kw = cost.widest_kw / _LEVELS, np.zeros(len(cost.widest_kw))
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
    pays = np.isfinite(cost.at(np.maximum(best_kw - step_kw, 0)))
    return best_kw * pays, np.where(cost.widest_kw > 0, least, np.inf)


class _Cost:
    """What each site's loads and its peak cost together, if the `raised` months' peaks rise alike.

    The cost is infinite if a need that must be met is not.
    """

    def __init__(
        self, needs: Needs, pieces: Pieces, below_peak: PeakRoom, fuse_kw: np.ndarray, raised: np.ndarray
    ) -> None:
        cells, room_kw = needs.cells, below_peak.left_kw[below_peak.place]
        most_kw, self._wanted_kw = np.minimum(cells.most_kw, fuse_kw), needs.energy_kwh / needs.slots.step_h
        judged = (~needs.unbroken & (self._wanted_kw > NEGLIGIBLE_KW))[cells.need]
        rises = raised[below_peak.month[cells.slot]]
        self.widest_kw = np.zeros(len(below_peak.price))
        np.maximum.at(self.widest_kw, cells.site[judged], np.where(rises, most_kw - room_kw, 0)[judged])
        judged &= self.widest_kw[cells.site] > 0

        kept = judged[pieces.cell] & (pieces.price <= needs.shed_price[cells.need[pieces.cell]])
        cell = pieces.cell[kept]
        self._need, self._site, self._price = cells.need[cell], cells.site[cell], pieces.price[kept]
        self._from_kw, self._to_kw = pieces.from_kw[kept], np.minimum(pieces.to_kw[kept], most_kw[cell])
        self._room_kw, self._least_kw = room_kw[cell], cells.least_kw[cell]
        self._rises = rises[cell]
        self._first = self._need.searchsorted(self._need)
        self._wanted_kw *= np.bincount(cells.need, judged, len(needs)) > 0
        self._needs, self._peak_price = needs, below_peak.price * raised.sum()

    def at(self, rise_kw: np.ndarray) -> np.ndarray:
        needs, sites = self._needs, len(rise_kw)
        room_kw = self._room_kw + rise_kw[self._site] * self._rises
        size_kw = np.maximum(np.minimum(self._to_kw, room_kw) - self._from_kw, 0) * (room_kw >= self._least_kw)
        before_kw = np.cumsum(size_kw) - size_kw
        taken_kw = np.clip(self._wanted_kw[self._need] - (before_kw - before_kw[self._first]), 0, size_kw)
        missing_kw = self._wanted_kw - np.bincount(self._need, taken_kw, len(needs))
        shed = np.where(missing_kw > 1e3 * NEGLIGIBLE_KW, needs.shed_price, 0) * missing_kw
        bought = np.bincount(self._site, self._price * taken_kw, sites)
        return bought + np.bincount(needs.loads.site[needs.load], shed, sites) + self._peak_price * rise_kw
