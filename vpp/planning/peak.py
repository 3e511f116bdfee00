"""The charge on each site's highest import of the month."""

from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True)
class UsualDays:
    """The tariffs' prices that come every day, as [tariff, slot]."""

    import_price: np.ndarray
    export_price: np.ndarray
    repeats: float  # how often what is gained in one horizon can be gained in the rest of the month in which it ends


@dataclass(frozen=True)
class PeakCharge:
    """A horizon that runs into the next month has a second peak, which starts from zero."""

    price_per_kw: np.ndarray  # [site]
    so_far_kw: np.ndarray  # [site], in this month
    counted: np.ndarray | None = None  # [site, slot]: it is in the tariff's peak periods; None if every slot is
    usual: UsualDays | None = None  # None if the horizon is to bear the whole charge
    granted_kw: np.ndarray | None = None  # [site]: a peak that pays for itself over the rest of the last month
    turn: int | None = None  # the first slot of the next month

    def __getitem__(self, sites: np.ndarray) -> "PeakCharge":
        counted, granted_kw = (None if each is None else each[sites] for each in (self.counted, self.granted_kw))
        own = replace(self, price_per_kw=self.price_per_kw[sites], so_far_kw=self.so_far_kw[sites])
        return replace(own, counted=counted, granted_kw=granted_kw)

    def month(self, slots: int) -> np.ndarray:
        """[slot]: 0 in this month, and 1 in the next."""
        return (np.arange(slots) >= (slots if self.turn is None else self.turn)).astype(int)

    @property
    def paid_kw(self) -> np.ndarray:
        """[site, month]: the peak that was reached before the horizon."""
        return np.outer(self.so_far_kw, [1] if self.turn is None else [1, 0])

    @property
    def free_kw(self) -> np.ndarray:
        """[site, month]: the import up to which a solver counts no charge."""
        free_kw = self.paid_kw.astype(float)
        if self.granted_kw is not None:
            free_kw[:, -1] = np.maximum(free_kw[:, -1], self.granted_kw)
        return free_kw

    def charged(self, slots: int) -> np.ndarray:
        """[site, slot]: an import there can raise a peak that has a price."""
        priced = np.broadcast_to(self.price_per_kw[:, None] > 0, (len(self.price_per_kw), slots))
        return priced if self.counted is None else priced & self.counted

    def level_kw(self, grid_kw: np.ndarray) -> np.ndarray:
        """[site, month]: each month's peak after these imports, which are [site, slot]."""
        counted_kw = grid_kw if self.counted is None else np.where(self.counted, grid_kw, -np.inf)
        firsts = [0] if self.turn is None else [0, self.turn]
        return np.maximum(np.maximum.reduceat(counted_kw, firsts, axis=1), self.paid_kw)

    def cap_kw(self, grid_kw: np.ndarray) -> np.ndarray:
        """[site, slot]: the import that costs no more than these do. It is infinite where none is charged."""
        slots, level_kw = grid_kw.shape[1], np.maximum(self.level_kw(grid_kw), self.free_kw)
        return np.where(self.charged(slots), level_kw[:, self.month(slots)], np.inf)

    def cost(self, grid_kw: np.ndarray) -> float:
        return float(self.price_per_kw @ (self.level_kw(grid_kw) - self.paid_kw).sum(axis=1))
