"""Notices, from measured power, a battery that does not do what it was told."""

from collections import deque
from collections.abc import Callable

import numpy as np

DISTRUSTED_FOR_S = 900.0
_FAILS_AFTER_S = 30.0
_SLACK_KW, _SLACK_SHARE = 0.3, 0.3
TAPER_SOC = 0.15  # this near either end, a battery may give less than it is asked


class Obedience:
    """It works on columns, with one row a battery."""

    def __init__(self, batteries: int, delay_s: float) -> None:
        self._delay_s = delay_s
        self._told: deque[tuple[float, np.ndarray, np.ndarray]] = deque()
        self._failing_since = np.full(batteries, np.nan)
        self.failed_at = np.full(batteries, np.nan)

    def carry(self, moved: Callable[[np.ndarray], np.ndarray]) -> None:
        """Goes on with other rows. `moved` puts a column in the new order, with NaN for each new row."""
        self._told = deque((time, moved(low_kw), moved(high_kw)) for time, low_kw, high_kw in self._told)
        self._failing_since = moved(self._failing_since)
        self.failed_at = moved(self.failed_at)

    def distrusted(self, now: float) -> np.ndarray:
        return np.abs(now - self.failed_at) < DISTRUSTED_FOR_S

    def judge(
        self,
        now: float,
        low_kw: np.ndarray,
        high_kw: np.ndarray,
        battery_kw: np.ndarray,
        soc: np.ndarray,
        min_soc: np.ndarray,
        max_soc: np.ndarray,
    ) -> np.ndarray:
        """Take the range that each was told, NaN if none, and return those that have just failed."""
        self._told.append((now, low_kw, high_kw))
        while len(self._told) > 2 and not 0 <= now - self._told[1][0] <= self._delay_s:
            self._told.popleft()
        if not np.count_nonzero((battery_kw < low_kw - _SLACK_KW) | (battery_kw > high_kw + _SLACK_KW)):
            self._failing_since.fill(np.nan)  # all do as they were just told, which is the usual case
            return np.zeros(len(battery_kw), dtype=bool)
        # A slow battery may be answering anything that it was lately told.
        for _, earlier_low_kw, earlier_high_kw in self._told:
            low_kw, high_kw = np.minimum(low_kw, earlier_low_kw), np.maximum(high_kw, earlier_high_kw)
        low_kw = np.where(soc < min_soc + TAPER_SOC, np.minimum(low_kw, 0), low_kw)
        high_kw = np.where(soc > max_soc - TAPER_SOC, np.maximum(high_kw, 0), high_kw)

        nearest_kw = np.clip(battery_kw, low_kw, high_kw)
        failing = np.abs(battery_kw - nearest_kw) > np.maximum(_SLACK_KW, _SLACK_SHARE * np.abs(nearest_kw))
        self._failing_since = np.where(failing, np.fmin(self._failing_since, now), np.nan)
        failed = now - self._failing_since >= _FAILS_AFTER_S
        news = failed & ~self.distrusted(now)
        self.failed_at[failed] = now
        return news
