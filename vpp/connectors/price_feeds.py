"""Keeps every price feed up to date, and says when one is failing or old."""

import asyncio
import logging
import math
from collections.abc import Callable, Iterator
from contextlib import suppress

from vpp.config.settings import Settings
from vpp.control.step import Stepped
from vpp.model.fault import Fault
from vpp.runtime.part import Change, Part
from vpp.runtime.surroundings import Surroundings
from vpp.series.feeds.feed import Feed, Topic, WatchedFile
from vpp.series.feeds.fetch import FeedError, fetch
from vpp.series.feeds.publishers import HttpSource
from vpp.series.slots import DAY_S, stamp
from vpp.series.steps import Steps
from vpp.storage.point import Point
from vpp_drivers.config.text import read_bytes
from vpp_drivers.errors import InputError

log = logging.getLogger("vpp")

_LOOK_EVERY_S = 1.0
_FIRST_RETRY_S, _LONGEST_RETRY_S = 15.0, 1800.0
_PATIENCE_S = 10.0
_DAMAGE_TOLD_S = 60.0  # the source may mend it within a second, which nobody would see
_DOUBTFUL_GAP_S = 31 * DAY_S
_MOST_WAITING = 8
_CLOSERS = tuple(b"\n\r}]>")


class PriceFeeds(Part):
    """`on_change` is called when a feed has new prices."""

    def __init__(self, settings: Settings, surroundings: Surroundings, on_change: Callable[[], object]) -> None:
        super().__init__(settings, surroundings)
        self._faults = surroundings.faults
        self._clock = surroundings.clock
        self._on_change = on_change
        self._started = self._clock()
        self._following: list[asyncio.Task[None]] = []
        self._damages: dict[str, tuple[float, str]] = {}  # by feed: when its kept file was found damaged, and how

    def start(self) -> None:
        for feed in self.settings.feeds:
            self._set_damage_aside(feed)
            match feed.source:
                case WatchedFile() as file:
                    work = self._watch(feed, file)
                case Topic() as topic:
                    work = self._listen(feed, topic)
                case publisher:
                    work = self._poll(feed, publisher)
            self._following.append(self.spawn(work))

    def observe(self, stepped: Stepped) -> None:
        now = stepped.time
        for feed in self.settings.feeds:
            ages = {"age_s": now - feed.updated, "ahead_s": feed.priced_until(now) - now}
            self.surroundings.recorder.record([Point("feed", now, {"feed": feed.name}, ages)])

    def take(self, change: Change) -> None:
        """A feed that was stale stays so, and a new one gets a while to answer."""
        if not {feed.name for feed in change.settings.feeds} <= {feed.name for feed in self.settings.feeds}:
            self._started = self._clock()
        super().take(change)
        while self._following:
            self._following.pop().cancel()
        self._faults.mend("feed_error")
        self.start()

    def ailments(self) -> Iterator[Fault]:
        yield from super().ailments()
        now = self._clock()
        for feed in self.settings.feeds:
            if (ends := feed.priced_until(now)) <= now and not 0 <= now - self._started < _PATIENCE_S:
                last = (
                    f"its prices end at {stamp(ends)}" if ends > -math.inf else "it has given nothing for the present"
                )
                yield Fault("stale_feed", feed.name, f"{last}; they are forecast, if it has a history")
        for name, (found, damage) in self._damages.items():
            if 0 <= now - found < _DAMAGE_TOLD_S:
                yield Fault("feed_error", name, f"{damage}; it is set aside, and the source is read again")

    def _set_damage_aside(self, feed: Feed) -> None:
        if feed.damage is not None:
            self._damages[feed.name] = self._clock(), feed.damage
            with suppress(OSError):  # keeping the next prices tries again, and reports a failure
                feed.set_damage_aside()

    async def _poll(self, feed: Feed, publisher: HttpSource) -> None:
        """A restart does not ask again before it is due, so a crashing service keeps to the publisher's limits."""
        since_s, retry_s = self._clock() - feed.updated, min(_FIRST_RETRY_S, publisher.every_s)
        wait_s, backoff_s = publisher.every_s - since_s if 0 <= since_s < publisher.every_s else 0.0, retry_s
        while True:
            await asyncio.sleep(wait_s)
            try:
                await self._take(feed, await fetch(feed, publisher, self._clock()))
                wait_s, backoff_s = publisher.every_s, retry_s
            except Exception as error:
                asked_s = error.retry_after_s if isinstance(error, FeedError) else 0.0
                wait_s, backoff_s = max(backoff_s, asked_s), min(2 * backoff_s, _LONGEST_RETRY_S)
                self._report(feed, error, f"; trying again in {wait_s:.0f} s")

    async def _watch(self, feed: Feed, file: WatchedFile) -> None:
        """A file is read once it has stood still from one look to the next."""
        taken = last = None
        while True:
            try:
                status = await asyncio.to_thread(file.path.stat)
                seen = status.st_mtime_ns, status.st_size, status.st_ino
                if seen == last != taken:
                    taken = seen
                    await self._take(feed, await asyncio.to_thread(_whole_rows, feed, file))
                last = seen
            except FileNotFoundError:
                self._faults.report("feed_error", feed.name, f"there is no file {file.path} yet")
            except Exception as error:
                self._report(feed, error)
            await asyncio.sleep(_LOOK_EVERY_S)

    async def _listen(self, feed: Feed, topic: Topic) -> None:
        waiting: asyncio.Queue[bytes] = asyncio.Queue(_MOST_WAITING)

        def receive(_topic: str, payload: bytes) -> None:
            if waiting.full():
                waiting.get_nowait()
                self._faults.report("feed_error", feed.name, "messages come faster than they are read; one was dropped")
            waiting.put_nowait(payload)

        connection = self.listen([topic.name], receive)
        try:
            while True:
                if payload := await waiting.get():  # an empty one clears a retained message
                    try:
                        await self._take(feed, [await asyncio.to_thread(feed.decode, payload)])
                    except Exception as error:
                        self._report(feed, error)
        finally:
            self.connections.remove(connection)
            await connection.close()

    async def _take(self, feed: Feed, updates: list[Steps]) -> None:
        self._faults.mend("feed_error", feed.name)
        if feed.take(updates, self._clock()):
            log.info("New prices for %s, to %s", feed.name, stamp(feed.ends))
            _warn_of_stray_rows(feed, self._clock())
            self._on_change()
        try:
            await asyncio.to_thread(feed.keep)
        except OSError as error:
            self._faults.report("store_error", None, f"the prices of {feed.name} cannot be kept ({error.strerror})")

    def _report(self, feed: Feed, error: Exception, then: str = "") -> None:
        """The text of an error that was not foreseen might hold a key."""
        known = isinstance(error, FeedError | InputError | OSError)
        self._faults.report("feed_error", feed.name, f"{error if known else type(error).__name__}{then}")


def _warn_of_stray_rows(feed: Feed, now: float) -> None:
    last_start = feed.stamped.steps.start_ms[-1] / 1000
    if last_start > max(now, feed.priced_until(now)) + _DOUBTFUL_GAP_S:
        log.warning("%s has a price for %s, after a long gap; is its date mistyped?", feed.name, stamp(last_start))


def _whole_rows(feed: Feed, file: WatchedFile) -> list[Steps]:
    """A last line with no end may be cut short, so it can add a value but not replace one."""
    data = read_bytes(file.path)
    whole = feed.decode(data)
    if data[-1] in _CLOSERS or b"\0" in data:
        return [whole]
    with suppress(InputError):
        return [whole, feed.stamped.steps, feed.decode(data[: data.rfind(b"\n") + 1])]
    return [whole, feed.stamped.steps]
