"""One series that is added to as updates arrive, and is kept on disk."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from vpp.series.feeds.cache import DamagedCacheError, read_cache, set_aside, write_cache
from vpp.series.feeds.publishers import HttpSource
from vpp.series.prices import Stamped
from vpp.series.steps import Steps
from vpp_drivers.ranges import PRICE

log = logging.getLogger("vpp")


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
        self.damage: str | None = None  # of the kept file, until that is set aside
        no_times = np.zeros(0, dtype=np.int64)
        self.stamped = Stamped(Steps.single(no_times, no_times, np.zeros(0)), name, "price")
        self._recall()

    @property
    def ends(self) -> float:
        ends_ms = self.stamped.steps.end_ms
        return ends_ms[-1] / 1000 if len(ends_ms) else -math.inf

    def priced_until(self, now: float) -> float:
        """Returns when the prices that hold now, or held last, run out. Unlike `ends`, a stray row cannot move it."""
        return self.stamped.steps.unbroken_until(now)

    def take(self, updates: Sequence[Steps], now: float) -> bool:
        """Returns whether any value changed."""
        before = steps = self.stamped.steps
        for update in updates:
            steps = _overlaid(steps, update)
        self.stamped, self.updated = replace(self.stamped, steps=steps), now
        return not all(np.array_equal(getattr(steps, n), getattr(before, n)) for n in ("start_ms", "end_ms", "value"))

    def keep(self) -> None:
        """Raises OSError."""
        self.set_damage_aside()
        write_cache(self._kept_in, self.stamped.steps, self.updated)

    def set_damage_aside(self) -> None:
        """Only the service does this, since other commands change nothing in its folder. Raises OSError."""
        if self.damage is not None:
            set_aside(self._kept_in)
            self.damage = None

    def _recall(self) -> None:
        try:
            kept = read_cache(self._kept_in)
        except DamagedCacheError as error:
            self.damage = str(error)
            log.warning("%s: %s, so the prices that it kept are not used", self.name, error)
            return
        if kept is None:
            return
        steps, self.updated = kept
        if not (sound := ~PRICE.excludes(steps.value)).all():  # an earlier release took any number
            log.warning("%s: kept prices that are out of range are not used (%d)", self.name, (~sound).sum())
            steps = Steps.single(steps.start_ms[sound], steps.end_ms[sound], steps.value[sound])
        self.stamped = replace(self.stamped, steps=steps)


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
    return Steps.single(edges_ms[:-1][known], edges_ms[1:][known], value[known])
