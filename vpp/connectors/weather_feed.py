"""Keeps the weather of every cell of the map up to date, within the service's limits, and says when it is not."""

import asyncio
import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from vpp.config.settings import Settings
from vpp.config.weather import WeatherFeed
from vpp.model.fault import Fault
from vpp.runtime.part import Change, Part
from vpp.runtime.surroundings import Surroundings
from vpp.series.feeds.fetch import FeedError
from vpp.series.feeds.open_meteo import CREDIT, PointWeather
from vpp.series.feeds.weather_cache import Cell, WeatherCache
from vpp.series.sky import QUANTITIES, Sky
from vpp.series.slots import Slots, stamp

log = logging.getLogger("vpp")

_LOOK_EVERY_S = 1.0
_FIRST_RETRY_S, _LONGEST_RETRY_S = 15.0, 1800.0  # for the whole feed
_CELLS_RETRY_S = 300.0  # so that a cell which always fails leaves the calls to the others
_PATIENCE_S = 1800.0  # for a new cell, since a large fleet's first round takes a while


@dataclass(frozen=True)
class _Cells:
    """The cells of one configuration, in the order of its places. A time that has not come is minus infinity."""

    names: list[Cell]
    weather: list[PointWeather | None]
    fetched: np.ndarray
    failed: np.ndarray  # since it was last fetched
    wanted: np.ndarray  # when it joined


class WeatherFeeds(Part):
    """It asks for one cell at a time, the longest waiting first. `on_news` is called when a gap has been filled."""

    def __init__(self, settings: Settings, surroundings: Surroundings, on_news: Callable[[], object]) -> None:
        super().__init__(settings, surroundings)
        self._clock = surroundings.clock
        self._on_news = on_news
        self._cache = WeatherCache(settings.state_dir)
        self._allowance = self._cache.read_allowance()
        self._cells = self._prepared = self._recalled(settings.weather, known=set())
        self._retry_s = _FIRST_RETRY_S
        self._failure = ""
        self._has_news = False
        self._is_tidy = False
        self._polling: asyncio.Task[None] | None = None

    def start(self) -> None:
        if self._polling is None and self.settings.weather is not None:
            log.info("%s", CREDIT)
            self._polling = self.spawn(self._poll())

    def prepare(self, change: Change) -> None:
        self._prepared = self._recalled(change.settings.weather, known=set(self._cells.names))

    def take(self, change: Change) -> None:
        """A cell that stays keeps its weather and its turn. With another server or key, a failure is tried again."""
        old, new = self._cells, self._prepared
        rows = {name: row for row, name in enumerate(old.names)}
        for row, name in enumerate(new.names):
            if (was := rows.get(name)) is not None:
                new.weather[row] = old.weather[was]
                new.fetched[row], new.failed[row], new.wanted[row] = old.fetched[was], old.failed[was], old.wanted[was]
        before, after = self.settings.weather, change.settings.weather
        if before and after and (before.source.server, before.source.key) != (after.source.server, after.source.key):
            new.failed[:] = -math.inf
            self._allowance.not_before, self._retry_s = 0.0, _FIRST_RETRY_S
        super().take(change)
        self._cells, self._is_tidy = new, False
        self.start()

    def sky(self, now: float) -> Sky:
        """Returns the weather that is fresh at present, by the cells of the present fleet. Any thread may call that."""
        fresh = self._are_fresh(now)
        return partial(
            _sky, [each if is_fresh else None for each, is_fresh in zip(self._cells.weather, fresh, strict=True)]
        )

    def ailments(self) -> Iterator[Fault]:
        yield from super().ailments()
        now, cells = self._clock(), self._cells
        failing = np.isfinite(cells.failed)
        stale = ~self._are_fresh(now) & (failing | (np.abs(now - cells.wanted) >= _PATIENCE_S))
        if not (failing.any() or stale.any()):
            return
        cause = self._failure if failing.any() else "the feed's calls are used up or put off"
        effect = "its last forecasts are still fresh"
        if stale.any():
            effect = (
                f"{stale.sum():,} of {len(stale):,} cells have no fresh weather, so their PV is forecast from history"
            )
        yield Fault("stale_weather", None, f"{cause}; {effect}")

    async def ask_once(self) -> float:
        """Asks for a cell if one is due and a call is allowed. Returns how long to wait before trying again."""
        if (feed := self.settings.weather) is None:
            return _LOOK_EVERY_S
        now, cells = self._clock(), self._cells
        due = (np.abs(now - cells.fetched) >= feed.every_s) & (np.abs(now - cells.failed) >= _CELLS_RETRY_S)
        if self._has_news and not (due & ~self._are_fresh(now)).any():
            self._has_news = False
            self._on_news()
        if not due.any():
            return _LOOK_EVERY_S
        if wait_s := self._allowance.wait_s(now, feed.calls_per_day):
            return min(wait_s, _LOOK_EVERY_S)
        cell = cells.names[int(np.argmin(np.where(due, np.maximum(cells.fetched, cells.failed), np.inf)))]
        self._allowance.spend(now)
        await self._keep_allowance()  # first, so that a service which keeps crashing keeps to the limits too
        try:
            weather = await self.surroundings.ask_weather(feed.source, *cell, now)
        except Exception as error:
            await self._fail(feed, cell, error)
        else:
            await self._succeed(cell, weather)
        return 0.0

    async def _poll(self) -> None:
        while True:
            if not self._is_tidy:
                self._is_tidy = True
                await self._keep(partial(self._cache.drop_all_but, self._cells.names))
            await asyncio.sleep(await self.ask_once())

    async def _succeed(self, cell: Cell, weather: PointWeather) -> None:
        self._retry_s = _FIRST_RETRY_S
        if (row := self._row_of(cell)) is not None:
            cells = self._cells
            self._has_news |= not self._are_fresh(weather.fetched)[row]
            cells.weather[row], cells.fetched[row], cells.failed[row] = weather, weather.fetched, -math.inf
            await self._keep(partial(self._cache.write_cell, cell, weather))

    async def _fail(self, feed: WeatherFeed, cell: Cell, error: Exception) -> None:
        """The text of an error that was not foreseen might hold a key."""
        if self.settings.weather is None or self.settings.weather.source != feed.source:
            return
        now = self._clock()
        wait_s = max(self._retry_s, error.retry_after_s if isinstance(error, FeedError) else 0)
        self._allowance.not_before, self._retry_s = now + wait_s, min(2 * self._retry_s, _LONGEST_RETRY_S)
        self._failure = f"{error if isinstance(error, FeedError) else type(error).__name__}, at {stamp(round(now))}"
        if (row := self._row_of(cell)) is not None:
            self._cells.failed[row] = now
        await self._keep_allowance()

    def _row_of(self, cell: Cell) -> int | None:
        """A reload may have moved or removed a cell while it was asked for."""
        return self._cells.names.index(cell) if cell in self._cells.names else None

    def _are_fresh(self, now: float) -> np.ndarray:
        fresh_for_s = 0.0 if self.settings.weather is None else self.settings.weather.fresh_for_s
        return np.abs(now - self._cells.fetched) <= fresh_for_s

    def _recalled(self, feed: WeatherFeed | None, known: set[Cell]) -> _Cells:
        """Reads what is kept of the cells that are not known already."""
        names = (
            [] if feed is None else list(zip(feed.cells.latitude.tolist(), feed.cells.longitude.tolist(), strict=True))
        )
        weather = [None if name in known else self._cache.read_cell(name) for name in names]
        fetched = np.array([-math.inf if each is None else each.fetched for each in weather])
        return _Cells(names, weather, fetched, np.full(len(names), -math.inf), np.full(len(names), self._clock()))

    async def _keep_allowance(self) -> None:
        await self._keep(partial(self._cache.write_allowance, self._allowance))

    async def _keep(self, write: Callable[[], None]) -> None:
        try:
            await asyncio.to_thread(write)
        except OSError as error:
            self.surroundings.faults.report("store_error", None, f"the weather cannot be kept ({error.strerror})")


def _sky(cells: list[PointWeather | None], hours: Slots) -> np.ndarray:
    values = np.full((len(QUANTITIES), len(cells), len(hours)), np.nan, dtype=np.float32)
    for row, weather in enumerate(cells):
        if weather is not None:
            values[:, row] = weather.over(hours)
    return values
