"""One series that is added to as updates arrive, and is kept on disk."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from vpp.series.feeds.publishers import HttpSource
from vpp.series.prices import Stamped
from vpp.series.steps import Steps
from vpp_drivers.errors import InputError


@dataclass(frozen=True)
class WatchedFile:
    path: Path


@dataclass(frozen=True)
class Topic:
    name: str


Source = WatchedFile | Topic | HttpSource
Decode = Callable[[bytes], Steps]  # to checked values in the service's own unit; raises InputError


class Feed:
    """A new value replaces an old one, and nothing else does: not a gap, an empty cell or a shorter update.

    Any thread may read `stamped`. One at a time may `take`.
    """

    def __init__(self, name: str, source: Source, decode: Decode, kept_in: Path) -> None:
        self.name, self.source, self.decode = name, source, decode
        self._kept_in = kept_in
        self.updated = -math.inf  # when its source last answered well
        self.stamped = Stamped(
            _steps(np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64), np.zeros(0)), name, "price"
        )
        if kept_in.exists():
            self._recall()

    @property
    def ends(self) -> float:
        ends_ms = self.stamped.steps.end_ms
        return ends_ms[-1] / 1000 if len(ends_ms) else -math.inf

    def take(self, updates: Sequence[Steps], now: float) -> bool:
        """Returns whether any value changed."""
        before = steps = self.stamped.steps
        for update in updates:
            steps = _overlaid(steps, update)
        self.stamped, self.updated = replace(self.stamped, steps=steps), now
        return not all(np.array_equal(getattr(steps, n), getattr(before, n)) for n in ("start_ms", "end_ms", "value"))

    def keep(self) -> None:
        """By a rename, so that a crash leaves the old file or the new. Raises OSError."""
        steps, draft = self.stamped.steps, self._kept_in.with_suffix(".new.npz")
        self._kept_in.parent.mkdir(parents=True, exist_ok=True)
        np.savez(draft, start_ms=steps.start_ms, end_ms=steps.end_ms, value=steps.value, updated=self.updated)
        draft.replace(self._kept_in)

    def _recall(self) -> None:
        try:
            with np.load(self._kept_in, allow_pickle=False) as kept:
                steps, self.updated = _steps(kept["start_ms"], kept["end_ms"], kept["value"]), float(kept["updated"])
        except Exception as error:
            problem = f"the kept prices of {self.name} cannot be read ({type(error).__name__})"
            raise InputError(str(self._kept_in), problem, "Restore the file from a backup, or move it away.") from None
        self.stamped = replace(self.stamped, steps=steps)


def _steps(start_ms: np.ndarray, end_ms: np.ndarray, value: np.ndarray) -> Steps:
    return Steps(np.array([0, len(value)]), start_ms, end_ms, value)


def _overlaid(old: Steps, new: Steps) -> Steps:
    """An old step that a new one covers in part is cut, so that a change of step loses nothing."""
    edges_ms = np.unique(np.concatenate([old.start_ms, old.end_ms, new.start_ms, new.end_ms]))
    value = np.full(max(len(edges_ms) - 1, 0), np.nan)
    for steps in (old, new):
        if len(steps.value):
            row = steps.start_ms.searchsorted(edges_ms[:-1], side="right") - 1
            holds = (row >= 0) & (edges_ms[:-1] < steps.end_ms[row]) & ~np.isnan(steps.value[row])
            value[holds] = steps.value[row[holds]]
    known = ~np.isnan(value)
    return _steps(edges_ms[:-1][known], edges_ms[1:][known], value[known])
