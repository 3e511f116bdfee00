"""Carries values over from one fleet to the next, when the configuration changes."""

from dataclasses import dataclass

import numpy as np

from vpp.model.fleet import Fleet


@dataclass(frozen=True)
class RowMap:
    """Each row's row in the old fleet, or -1. A site whose number of batteries has changed counts as new."""

    site: np.ndarray
    battery: np.ndarray

    @classmethod
    def of(cls, old: Fleet, new: Fleet) -> "RowMap":
        site = np.array([old.row_of.get(name, -1) for name in new.sites.id])
        site[np.bincount(old.batteries.site)[site] != np.bincount(new.batteries.site)] = -1
        earlier = site[new.batteries.site]
        return cls(
            site, np.where(earlier >= 0, np.searchsorted(old.batteries.site, earlier) + new.batteries.number, -1)
        )

    def sites(self, old: np.ndarray, otherwise: np.ndarray | float) -> np.ndarray:
        return np.where(self.site >= 0, old[self.site], otherwise)

    def batteries(self, old: np.ndarray, otherwise: np.ndarray | float) -> np.ndarray:
        return np.where(self.battery >= 0, old[self.battery], otherwise)
