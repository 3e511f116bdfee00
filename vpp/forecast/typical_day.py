"""The mean of the same quarter of an hour over the last 14 days."""

import math
from dataclasses import dataclass

import numpy as np

from vpp.series.slots import DAY_S, Slots

BIN_S = 900
DAYS = 14
BINS_A_DAY = DAY_S // BIN_S


def bins_before(time: float) -> Slots:
    """The 14 days of whole bins that end at or before a time."""
    return Slots(time // BIN_S * BIN_S - DAYS * DAY_S, BIN_S, DAYS * BINS_A_DAY)


@dataclass(frozen=True)
class TypicalDay:
    values: np.ndarray  # [..., bin of the UTC day]; NaN where no day had a value

    @classmethod
    def of(cls, past: np.ndarray, start: float) -> "TypicalDay":
        """From whole days of bins along the last axis, the first of which begins at `start`."""
        days = past.reshape(*past.shape[:-1], -1, BINS_A_DAY)
        counts = np.count_nonzero(~np.isnan(days), axis=-2)
        means = np.divide(np.nansum(days, axis=-2), counts, out=np.full(counts.shape, np.nan), where=counts > 0)
        return cls(np.roll(means, int(start // BIN_S), axis=-1))

    def at(self, times: np.ndarray) -> np.ndarray:
        return self.values[..., (times // BIN_S).astype(int) % BINS_A_DAY]

    def over(self, slots: Slots) -> np.ndarray:
        parts = math.ceil(slots.step_s / BIN_S)
        return self.at(slots.starts[:, None] + (np.arange(parts) + 0.5) * slots.step_s / parts).mean(axis=-1)
