"""Measures each battery's answer to the signal, and benches one that does not give it."""

from collections import deque

import numpy as np

from vpp.model.obligations import Obligations
from vpp_drivers.law import Bands, clip

_LATEST_ANSWER_S = 10.0
_FAILS_AFTER_S = 10.0
_BENCHED_FOR_S = 300.0
_NOISE_KW = 0.1


class ResponseWatch:
    """It judges by measured power, never by acknowledgement."""

    def __init__(self, batteries: int) -> None:
        self._asked: deque[tuple[float, float, float]] = deque()
        self._failing_s = np.zeros(batteries)
        self._benched_until = np.full(batteries, -np.inf)

    def trusted(self, now: float) -> np.ndarray:
        return (now >= self._benched_until) | (now < self._benched_until - _BENCHED_FOR_S)

    def judge(self, now: float, obligations: Obligations, held: Bands, response_kw: np.ndarray) -> tuple[float, float]:
        """`response_kw` is power beyond the base, NaN where it is not known. Returns regulation's and reserve's."""
        last_time, signal, call = self._asked[-1] if self._asked else (now, 0.0, 0.0)
        self._asked.append((now, obligations.signal, obligations.call))
        while not 0 <= now - self._asked[0][0] <= _LATEST_ANSWER_S:
            self._asked.popleft()

        # A slow battery may be answering any recent value. It fails when it gives under half of the least of them.
        _, signals, calls = zip(*self._asked, strict=True)
        lowest_kw = min(signals) * held.regulation_kw + min(calls) * held.reserve_kw
        least_kw = clip(0, lowest_kw, max(signals) * held.regulation_kw + max(calls) * held.reserve_kw)
        telling = (np.abs(least_kw) > _NOISE_KW) & ~np.isnan(response_kw)
        failing = telling & (response_kw * np.sign(least_kw) < np.abs(least_kw) / 2)
        self._failing_s = np.where(failing, self._failing_s + (now - last_time), self._failing_s * ~telling)
        failed = self._failing_s > _FAILS_AFTER_S
        self._benched_until[failed], self._failing_s[failed] = now + _BENCHED_FOR_S, 0

        # With both services running, each is credited with what is left once the other has had its due.
        regulation_kw = np.nansum((response_kw - call * held.reserve_kw)[held.regulation_kw > 0])
        reserve_kw = np.nansum(response_kw - signal * held.regulation_kw) if call > 0 else 0.0
        return float(regulation_kw), float(reserve_kw)
