"""Stamped values as step functions, and their means over slots."""

from dataclasses import dataclass

import numpy as np

from vpp.series.slots import Slots, stamp, to_ms
from vpp_drivers.errors import InputError

_ROWS_AT_ONCE = 4096  # keeps the temporaries of a large fleet in the cache, and its running sums small


@dataclass(frozen=True)
class Steps:
    """Several series, stacked. A value holds from its start to its end; outside every step a series is missing.

    The steps of series `i` are `first[i]` to `first[i + 1]`, in order of time.
    """

    first: np.ndarray
    start_ms: np.ndarray
    end_ms: np.ndarray
    value: np.ndarray

    @classmethod
    def single(cls, start_ms: np.ndarray, end_ms: np.ndarray, value: np.ndarray) -> "Steps":
        return cls(np.array([0, len(value)]), start_ms, end_ms, value)

    def __len__(self) -> int:
        return len(self.first) - 1

    def mean(self, slots: Slots) -> np.ndarray:
        """[series, slot], weighted by time so that energy is conserved; NaN where any part of a slot is missing."""
        edges_ms = to_ms(slots.edges)
        means = np.empty((len(self), len(slots)))
        for row in range(0, len(self), _ROWS_AT_ONCE):
            means[row : row + _ROWS_AT_ONCE] = self._mean(self.first[row : row + _ROWS_AT_ONCE + 1], edges_ms)
        return means

    def at(self, series: int, time: float) -> float:
        first, end = self.first[series : series + 2]
        time_ms = round(1000 * time)
        row = first + self.start_ms[first:end].searchsorted(time_ms, side="right") - 1
        return float(self.value[row]) if row >= first and time_ms < self.end_ms[row] else np.nan

    def unbroken_until(self, time: float) -> float:
        """Returns when the first gap from this time on begins, or began, in a single series with no NaN.

        It is minus infinity if the series begins later. Steps beyond that gap do not count, however far they reach.
        """
        row = int(self.start_ms.searchsorted(round(1000 * time), side="right")) - 1
        if row < 0:
            return -np.inf
        before_gap = np.append(self.end_ms[row:-1] < self.start_ms[row + 1 :], True)
        return float(self.end_ms[row + before_gap.argmax()] / 1000)

    def gap(self, series: int, slots: Slots, place: str, what: str) -> InputError:
        """Describe the first part of the slots that one series lacks."""
        rows = slice(self.first[series], self.first[series + 1])
        known = ~np.isnan(self.value[rows])
        starts, ends = self.start_ms[rows][known] / 1000, self.end_ms[rows][known] / 1000
        needed = f"{stamp(slots.start)} to {stamp(slots.end)}"
        mend = f"Add the missing rows, or plan a span that the data covers; this one is {needed}."
        if not len(starts):
            return InputError(place, f"{what} has no values", mend)
        if slots.start < starts[0]:
            return InputError(place, f"{what} begins at {stamp(starts[0])}", mend)
        breaks = np.flatnonzero((ends[:-1] < starts[1:]) & (starts[1:] > slots.start) & (ends[:-1] < slots.end))
        if len(breaks):
            return InputError(
                place, f"{what} has no value from {stamp(ends[breaks[0]])} to {stamp(starts[breaks[0] + 1])}", mend
            )
        return InputError(place, f"{what} ends at {stamp(ends[-1])}", mend)

    def _mean(self, first: np.ndarray, edges_ms: np.ndarray) -> np.ndarray:
        if len(first) == 2:  # a long series, of which a plan wants a day
            own = slice(*first)
            first = first[0] + np.array(
                [self.end_ms[own].searchsorted(edges_ms[0]), self.start_ms[own].searchsorted(edges_ms[-1])]
            )
            first[1] = first.max()
        rows = slice(first[0], first[-1])
        series = np.repeat(np.arange(len(first) - 1), np.diff(first))
        start_ms, end_ms, value = self.start_ms[rows], self.end_ms[rows], self.value[rows]
        used = (end_ms > edges_ms[0]) & (start_ms < edges_ms[-1]) & ~np.isnan(value)
        if not used.any():
            return np.full((len(first) - 1, len(edges_ms) - 1), np.nan)

        # Lay the series end to end on one time axis, so that one search serves them all.
        width_ms = edges_ms[-1] - edges_ms[0] + 1
        shift_ms = series[used] * width_ms
        start_ms = np.maximum(start_ms[used], edges_ms[0]) + shift_ms
        length_ms = np.minimum(end_ms[used], edges_ms[-1]) + shift_ms - start_ms
        value = value[used]
        at_ms = edges_ms + width_ms * np.arange(len(first) - 1)[:, None]
        step = np.maximum(np.searchsorted(start_ms, at_ms, side="right") - 1, 0)
        into_ms = np.clip(at_ms - start_ms[step], 0, length_ms[step])

        slot_ms = np.diff(edges_ms)
        covered_ms = np.diff((np.cumsum(length_ms) - length_ms)[step] + into_ms)
        area = value * length_ms
        mean = np.diff((np.cumsum(area) - area)[step] + into_ms * value[step]) / slot_ms
        within_one_step = (length_ms[step] - into_ms)[:, :-1] >= slot_ms  # then the value is exact
        return np.where(covered_ms == slot_ms, np.where(within_one_step, value[step[:, :-1]], mean), np.nan)
