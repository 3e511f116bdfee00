"""Remembers each site's load and PV over the last 14 days, by the quarter of an hour."""

from dataclasses import dataclass

import numpy as np

from vpp.forecast.demand import DemandForecaster
from vpp.forecast.typical_day import BIN_S, KEPT_BINS
from vpp.model.absent import or_zero


@dataclass(frozen=True)
class Bin:
    """One quarter of an hour of history, as [load or PV, site]; NaN where nothing was measured."""

    start: float
    mean_kw: np.ndarray


class DemandHistory:
    """Arrays in and out are [load or PV, site, ...]."""

    def __init__(self, sites: int, now: float, smoothing_s: float) -> None:
        self._ring_kw = np.full((2, KEPT_BINS, sites), np.nan, dtype=np.float32)
        self._open_bin = int(now // BIN_S)
        self._sum_kw = np.zeros((2, sites))
        self._samples = np.zeros((2, sites))
        self._recent_kw = np.full((2, sites), np.nan)
        self._observed = now
        self._smoothing_s = smoothing_s

    def recall(self, start: float, mean_kw: np.ndarray) -> None:
        """Take earlier bins, [load or PV, site, bin], of which the first begins at `start`."""
        bins = int(start // BIN_S) + np.arange(mean_kw.shape[-1])
        kept = (self._open_bin - KEPT_BINS <= bins) & (bins < self._open_bin)
        places, values_kw = bins[kept] % KEPT_BINS, mean_kw[..., kept].swapaxes(1, 2)
        self._ring_kw[:, places] = np.where(np.isnan(values_kw), self._ring_kw[:, places], values_kw)

    def observe(self, now: float, measured_kw: np.ndarray) -> Bin | None:
        """Take the present values, NaN where there are none. Returns a bin when one is complete."""
        closed = self._close_bin(now) if now // BIN_S > self._open_bin else None
        self._sum_kw += or_zero(measured_kw)
        self._samples += ~np.isnan(measured_kw)
        weight = 1 - np.exp(-abs(now - self._observed) / self._smoothing_s)
        smoothed_kw = self._recent_kw + weight * (measured_kw - self._recent_kw)
        self._recent_kw = np.where(np.isnan(self._recent_kw), measured_kw, smoothed_kw)
        self._observed = now
        return closed

    def inherit_past(self, earlier: "DemandHistory", rows: np.ndarray) -> None:
        """Takes the bins of a history of another fleet. `rows` is each site's row in that one, or -1.

        It is slow for a large fleet, and may run on another thread while the earlier history goes on.
        """
        self._open_bin = earlier._open_bin
        self._copy_bins(earlier, rows, range(KEPT_BINS))

    def inherit_present(self, earlier: "DemandHistory", rows: np.ndarray) -> None:
        """Takes the rest, including the bins that have closed since `inherit_past` began."""
        self._copy_bins(earlier, rows, range(self._open_bin, earlier._open_bin)[-KEPT_BINS:])
        self._open_bin = earlier._open_bin
        self._observed = earlier._observed
        for name in ("_sum_kw", "_samples", "_recent_kw"):
            np.copyto(getattr(self, name), getattr(earlier, name)[:, rows], where=rows >= 0)

    def _copy_bins(self, earlier: "DemandHistory", rows: np.ndarray, bins: range) -> None:
        for place in (number % KEPT_BINS for number in bins):
            known_kw = earlier._ring_kw[:, place].take(rows, axis=1)
            np.copyto(self._ring_kw[:, place], known_kw, where=(rows >= 0) & ~np.isnan(known_kw))

    def snapshot(self) -> "DemandForecaster":
        return DemandForecaster(self._ring_kw, self._recent_kw, self._observed)

    def _close_bin(self, now: float) -> Bin:
        mean_kw = np.divide(
            self._sum_kw, self._samples, out=np.full_like(self._sum_kw, np.nan), where=self._samples > 0
        )
        closed = Bin(self._open_bin * BIN_S, mean_kw)
        present = int(now // BIN_S)
        skipped = np.arange(max(self._open_bin + 1, present - KEPT_BINS), present)
        self._ring_kw[:, self._open_bin % KEPT_BINS] = mean_kw
        self._ring_kw[:, skipped % KEPT_BINS] = np.nan
        self._open_bin = present
        self._sum_kw[:] = self._samples[:] = 0
        return closed
