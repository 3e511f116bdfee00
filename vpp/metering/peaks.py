"""Each site's highest mean import over an interval, in the present month."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np

from vpp.model.absent import or_zero
from vpp.model.fleet import Fleet
from vpp.model.rows import RowState, per_site


def month_of(time: float, zone: ZoneInfo) -> str:
    return datetime.fromtimestamp(time, zone).strftime("%Y-%m")


class Peaks(RowState):
    """Takes each control step's grid power, and raises a site's peak when an interval closes."""

    so_far_kw: np.ndarray = per_site(0.0)
    _before_kw: np.ndarray = per_site(0.0)  # of the month before, to which a wrong clock may come back
    _sum_kw: np.ndarray = per_site(0.0)
    _samples: np.ndarray = per_site(0)

    def __init__(self, fleet: Fleet, zone: ZoneInfo, now: float) -> None:
        super().__init__(fleet)
        self._zone = zone
        self.month = self._month_before = month_of(now, zone)

    def observe(self, grid_kw: np.ndarray) -> None:
        """Takes a value for each site, which is NaN where there is no reading."""
        self._sum_kw = self._sum_kw + or_zero(grid_kw)
        self._samples = self._samples + ~np.isnan(grid_kw)

    def open_interval(self, sites: np.ndarray) -> dict[str, list[float]]:
        """Returns the sum and the number of the present interval's samples, for each of the marked sites."""
        columns = np.column_stack([self._sum_kw, self._samples])
        return dict(zip(self.fleet.sites.id[sites].tolist(), columns[sites].tolist(), strict=True))

    def resume(self, open_interval: Mapping[str, Sequence[float]]) -> None:
        """Goes on with the samples that an earlier run took in the present interval."""
        sum_kw, samples = np.array([open_interval.get(site, (0, 0)) for site in self.fleet.row_of], dtype=float).T
        self._sum_kw = sum_kw
        self._samples = samples.astype(int)

    def close(self, counted: np.ndarray, now: float) -> None:
        """Closes an interval, which is in the peak periods of the `counted` sites. `so_far_kw` is then a new array."""
        self.so_far_kw = np.maximum(self.so_far_kw, counted * self._sum_kw / np.maximum(self._samples, 1))
        self._sum_kw = np.zeros_like(self._sum_kw)
        self._samples = np.zeros_like(self._samples)
        if (month := month_of(now, self._zone)) != self.month:
            self.so_far_kw, self._before_kw = self._before_kw * (month == self._month_before), self.so_far_kw
            self.month, self._month_before = month, self.month
