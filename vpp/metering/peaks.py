"""Each site's highest mean import over an interval, in the present month."""

from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np


def month_of(time: float, zone: ZoneInfo) -> str:
    return datetime.fromtimestamp(time, zone).strftime("%Y-%m")


class Peaks:
    def __init__(self, so_far_kw: np.ndarray, now: float, zone: ZoneInfo) -> None:
        self.so_far_kw = so_far_kw
        self.month = month_of(now, zone)
        self._zone = zone
        self._sum_kw, self._samples = np.zeros((2, len(so_far_kw)))

    def observe(self, grid_kw: np.ndarray) -> None:
        """NaN where there is no reading."""
        known = ~np.isnan(grid_kw)
        self._sum_kw += np.where(known, grid_kw, 0)
        self._samples += known

    def start_interval(self, now: float) -> bool:
        """Says whether any peak has changed."""
        before_kw, month = self.so_far_kw, month_of(now, self._zone)
        self.so_far_kw = np.maximum(before_kw, self._sum_kw / np.maximum(self._samples, 1)) * (month == self.month)
        self.month, self._sum_kw[:], self._samples[:] = month, 0, 0
        return not np.array_equal(before_kw, self.so_far_kw)
