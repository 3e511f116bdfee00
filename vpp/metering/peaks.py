"""Each site's highest mean import over an interval, in the present month."""

from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np

from vpp.model.absent import or_zero
from vpp.model.fleet import Fleet
from vpp.model.rows import RowState, per_site
from vpp.series.slots import period_start


def month_of(time: float, zone: ZoneInfo) -> str:
    return datetime.fromtimestamp(time, zone).strftime("%Y-%m")


class Peaks(RowState):
    """Takes each control step's grid power, and raises a site's peak when an interval closes."""

    so_far_kw: np.ndarray = per_site(0.0)
    _sum_kw: np.ndarray = per_site(0.0)
    _samples: np.ndarray = per_site(0)

    def __init__(self, fleet: Fleet, interval_s: float, zone: ZoneInfo, now: float) -> None:
        super().__init__(fleet)
        self._interval_s = interval_s
        self._zone = zone
        self._open(now)

    def observe(self, grid_kw: np.ndarray) -> None:
        """Takes a value for each site, which is NaN where there is no reading."""
        self._sum_kw += or_zero(grid_kw)
        self._samples += ~np.isnan(grid_kw)

    def advance(self, now: float) -> None:
        """Closes the interval if it is over. `so_far_kw` is then a new array."""
        if now < self._interval_ends:
            return
        month, mean_kw = self.month, self._sum_kw / np.maximum(self._samples, 1)
        self._open(now)
        self.so_far_kw = np.maximum(self.so_far_kw, mean_kw) * (month == self.month)

    def _open(self, now: float) -> None:
        self.month = month_of(now, self._zone)
        self._interval_ends = float(period_start(np.array([now]), self._interval_s, self._zone)[0]) + self._interval_s
        self._sum_kw[:] = self._samples[:] = 0
