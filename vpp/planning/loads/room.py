"""Power that flexible loads compete for."""

from dataclasses import dataclass

import numpy as np

NEGLIGIBLE_KW = 1e-9


@dataclass(frozen=True)
class Room:
    place: np.ndarray  # [cell]
    left_kw: np.ndarray  # [place]

    def fit(self, cells: np.ndarray, wanted_kw: np.ndarray, least_kw: np.ndarray) -> np.ndarray:
        """Those that want one place share it by their wishes. If one has a least power, they are served in turn."""
        places, group = np.unique(self.place[cells], return_inverse=True)
        share = self.left_kw[places] / np.maximum(np.bincount(group, wanted_kw), NEGLIGIBLE_KW)
        fitted_kw = wanted_kw * np.clip(share, 0, 1)[group]
        if (crowded := (np.bincount(group, fitted_kw < np.minimum(least_kw, wanted_kw)) > 0)[group]).any():
            in_turn_kw = np.clip(self.left_kw[places][group] - sum_before(group, wanted_kw), 0, wanted_kw)
            fitted_kw = np.where(crowded, in_turn_kw, fitted_kw)
        return fitted_kw * (fitted_kw >= least_kw - NEGLIGIBLE_KW)

    def take(self, cells: np.ndarray, kw: np.ndarray) -> None:
        np.subtract.at(self.left_kw, self.place[cells], kw)

    def size_kw(self, cells: np.ndarray) -> np.ndarray:
        """What each of these cells could have of it, if no other took any."""
        return self.left_kw[self.place[cells]]


@dataclass(frozen=True)
class ImportRoom(Room):
    """Counts only what a load draws beyond its site's surplus. Take from it before taking from the surplus."""

    surplus: Room

    def fit(self, cells: np.ndarray, wanted_kw: np.ndarray, least_kw: np.ndarray) -> np.ndarray:
        own_kw = self._own_kw(cells, wanted_kw)
        return own_kw + super().fit(cells, wanted_kw - own_kw, np.maximum(least_kw - own_kw, 0))

    def take(self, cells: np.ndarray, kw: np.ndarray) -> None:
        super().take(cells, kw - self._own_kw(cells, kw))

    def size_kw(self, cells: np.ndarray) -> np.ndarray:
        return np.maximum(super().size_kw(cells), 0) + np.maximum(self.surplus.size_kw(cells), 0)

    def _own_kw(self, cells: np.ndarray, kw: np.ndarray) -> np.ndarray:
        return np.clip(self.surplus.size_kw(cells), 0, np.maximum(kw, 0))


@dataclass(frozen=True)
class PeakRoom(Room):
    """What is left below each month's peak. A place is a site's slot, and its room is infinite if it is not charged."""

    month: np.ndarray  # [slot]
    price: np.ndarray  # [site]: per kW, over the length of a slot

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of sites and of months."""
        return len(self.price), self.month[-1] + 1

    def month_of(self, cells: np.ndarray) -> np.ndarray:
        return self.month[self.place[cells] % len(self.month)]

    def raise_by(self, rise_kw: np.ndarray) -> None:
        """Raises the peaks by [site, month]."""
        self.left_kw[:] += rise_kw[:, self.month].ravel()

    def excess_kw(self, site_kw: np.ndarray | float = 0.0) -> np.ndarray:
        """[site, month]: by how much the peak is passed, with this further draw of [site, slot]."""
        over_kw = site_kw - self.left_kw.reshape(len(self.price), -1)
        return np.maximum(np.maximum.reduceat(over_kw, np.unique(self.month, return_index=True)[1], axis=1), 0)


def sum_before(group: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Returns, for each value, the sum of the earlier ones in its group."""
    order = np.argsort(group, kind="stable")
    before = np.cumsum(values[order]) - values[order]
    summed = np.empty_like(before)
    summed[order] = before - before[group[order].searchsorted(group[order])]
    return summed
