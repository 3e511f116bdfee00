"""Estimates load less PV from meters that may lag their batteries."""

from collections import deque
from collections.abc import Callable

import numpy as np

from vpp_drivers.law import clip

LONGEST_METER_LAG_S = 10.0
_ONE_CYCLE_S = 2.5


class NetLoadEstimator:
    """Net load is grid power plus the battery power *that the meter saw*.

    Adding the latest battery power to a late meter counts each move twice, and the loop oscillates. The meter saw one
    of the recent battery powers, so net load lies in a range. The estimate moves only as far as that range forces it
    to: at once while the battery is steady, and not at all on the echo of the battery's own move.
    """

    def __init__(self, sites: int, cycle_s: float = 0.0) -> None:
        self._memory_s = LONGEST_METER_LAG_S + _ONE_CYCLE_S + cycle_s
        self._estimate_kw = np.full(sites, np.nan)
        self._recent: deque[tuple[float, np.ndarray]] = deque()

    def carry(self, moved: Callable[[np.ndarray], np.ndarray]) -> None:
        """Goes on with other rows. `moved` puts a column in the new order, with NaN for each new row."""
        self._estimate_kw = moved(self._estimate_kw)
        self._recent = deque((time, moved(seen_kw)) for time, seen_kw in self._recent)

    def expect(self, change_kw: np.ndarray) -> None:
        """Takes a change of the load that is known by other means. The next update keeps what the meter allows."""
        self._estimate_kw = self._estimate_kw + change_kw

    def update(self, now: float, grid_kw: np.ndarray, battery_kw: np.ndarray) -> np.ndarray:
        """Take one value a site, NaN where there is no reading, and return the estimates."""
        self._recent.append((now, battery_kw.astype(float)))
        while not 0 <= now - self._recent[0][0] <= self._memory_s:
            self._recent.popleft()
        candidates_kw = grid_kw + np.array([seen_kw for _, seen_kw in self._recent])
        low_kw, high_kw = np.fmin.reduce(candidates_kw), np.fmax.reduce(candidates_kw)

        # Where the latest power explains the meter, the meter has caught up and the older powers are ruled out.
        caught_up = np.abs(candidates_kw[-1] - self._estimate_kw) <= 0.05 * (high_kw - low_kw)
        if (count := np.count_nonzero(caught_up)) == len(caught_up):
            self._recent = deque([self._recent[-1]])
        elif count:
            for _, seen_kw in list(self._recent)[:-1]:
                seen_kw[caught_up] = np.nan

        fresh = np.isnan(self._estimate_kw)
        self._estimate_kw = np.where(fresh, candidates_kw[-1], clip(self._estimate_kw, low_kw, high_kw))
        return self._estimate_kw
