"""The link to the trading desk: offers go out, and awards, the signal and calls come in, by MQTT and by file."""

import asyncio
import csv
import json
import logging
import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from zoneinfo import ZoneInfo

from vpp.config.settings import Settings
from vpp.series.files.contents import read_times
from vpp.series.files.table import read_table
from vpp.series.slots import stamp
from vpp.service.surroundings import Surroundings
from vpp.trading.book import Offer, TradeRefusedError
from vpp.trading.trader import Trader
from vpp_drivers.errors import InputError
from vpp_drivers.mqtt.protocol import Fields, MalformedError
from vpp_drivers.process import pause

log = logging.getLogger("vpp")

_LOOK_EVERY_S = 1.0


class Desk:
    """An offer or an award is announced only once it is in the state store, so that a restart cannot lose it."""

    def __init__(
        self, settings: Settings, surroundings: Surroundings, trader: Trader, on_change: Callable[[bool], None]
    ) -> None:
        """`on_change` is called when the obligations change, with whether that calls for a new plan."""
        self._trader = trader
        self._store = surroundings.store
        self._faults = surroundings.faults
        self._clock = surroundings.clock
        self._on_change = on_change
        self._folder, self._zone = settings.state_dir / "desk", settings.portfolio.zone
        self._topic = settings.topics.market
        self._unsaved: list[Offer] = []
        self._wake = asyncio.Event()
        self._closing = False
        self._awards_seen: tuple[int, int] | None = None
        self._task: asyncio.Task[None] | None = None
        self._connection = None
        if settings.broker is not None:
            topics = [f"{self._topic}/{name}" for name in ("award", "signal", "call")]
            self._connection = surroundings.network.mqtt(
                settings.broker, topics, self._receive, self._announce_all, lambda _: None
            )

    def start(self) -> None:
        if self._task is None:
            self._task = asyncio.create_task(self._run())
            if self._connection is not None:
                self._connection.start()

    async def award(self, market: str, start: float, award_kw: float) -> None:
        """Raises `RefusedError`. It returns once the award is stored, or the store has failed."""
        self._award(market, start, award_kw)
        with suppress(Exception):  # it stays unsaved, and the desk's own loop tries again and reports it
            await asyncio.to_thread(self._store.keep_offers, self._unsaved[:])

    def keep(self, offers: list[Offer]) -> None:
        if offers:
            self._unsaved += offers
            self._wake.set()

    async def close(self) -> None:
        self._closing = True
        self._wake.set()
        if self._task is not None:
            await asyncio.wait([self._task], timeout=1)
        if self._connection is not None:
            await self._connection.close()

    async def _run(self) -> None:
        while self._unsaved or not self._closing:
            await pause(self._wake, _LOOK_EVERY_S)
            self._wake.clear()
            try:
                await self._save_and_announce()
                self._take_rows(await asyncio.to_thread(self._new_awards))
            except InputError as error:
                self._faults.report("refused_message", "award", str(error))
            except Exception as error:
                self._faults.report("store_error", None, f"the offers could not be written: {error!r}")

    def _take_rows(self, awards: list[tuple[str, float, float]]) -> None:
        """The file may keep its rows for blocks that are over."""
        running = {offer.start for offer in self._trader.book.unsettled}
        for market, start, award_kw in awards:
            if start in running or start >= self._clock():
                self._attempt(partial(self._award, market.lower(), start, award_kw), "award")

    async def _save_and_announce(self) -> None:
        if offers := self._unsaved[:]:
            await asyncio.to_thread(self._store.keep_offers, offers)
            del self._unsaved[: len(offers)]
            for offer in offers:
                self._announce(offer)
            await asyncio.to_thread(_write_offers, self._folder, self._trader.book.unsettled)

    def _announce_all(self) -> None:
        for offer in self._trader.book.unsettled:
            if offer not in self._unsaved:
                self._announce(offer)

    def _announce(self, offer: Offer) -> None:
        if offer.result is None:
            self._publish("offer", _fields(offer))

    def _publish(self, name: str, fields: dict[str, object]) -> None:
        if self._connection is not None:
            self._connection.publish(f"{self._topic}/{name}", json.dumps(fields).encode(), qos=1)

    def _receive(self, topic: str, payload: bytes) -> None:
        if payload:  # an empty one clears a retained message
            kind = topic.rpartition("/")[2]
            self._attempt(lambda: self._take(kind, Fields.parse(payload)), kind)

    def _take(self, kind: str, fields: Fields) -> None:
        if kind == "award":
            self._award(fields.text("market"), fields.time("time"), fields.number("award_kw"))
        elif kind == "signal":
            self._trader.take_signal(fields.time("time"), fields.number("regulation"), self._clock())
            self._on_change(False)
        else:
            level = fields.optional("level")
            self._trader.take_call(fields.time("start"), fields.time("end"), 1.0 if level is None else level)
            self._on_change(True)

    def _award(self, market: str, start: float, award_kw: float) -> None:
        try:
            offer = self._trader.book.award(market, start, award_kw, self._clock())
        except TradeRefusedError as error:
            raise TradeRefusedError(f"{market!r:.40} at {stamp(start)}: {error}") from None
        if offer is not None:
            log.info("Awarded %g kW of %s at %s", award_kw, market, stamp(start))
            self.keep([offer])
            self._on_change(True)

    def _attempt(self, take: Callable[[], None], kind: str) -> None:
        try:
            take()
        except (MalformedError, TradeRefusedError) as error:
            self._faults.report("refused_message", kind, str(error))
            self._publish("refusal", {"refused": kind, "reason": str(error)})

    def _new_awards(self) -> list[tuple[str, float, float]]:
        path = self._folder / "awards.csv"
        try:
            status = path.stat()
        except FileNotFoundError:
            return []
        if self._awards_seen == (status.st_mtime_ns, status.st_size):
            return []
        self._awards_seen = status.st_mtime_ns, status.st_size
        return _read_awards(path, self._zone)


def _fields(offer: Offer) -> dict[str, object]:
    times = {"time": stamp(offer.start), "end": stamp(offer.end)}
    return {
        "market": offer.market,
        **times,
        "offer_kw": offer.offer_kw,
        "price": round(1000 * offer.price, 2),
        "award_kw": offer.award_kw,
    }


def _write_offers(folder: Path, offers: list[Offer]) -> None:
    """By a rename, so that a reader never sees half a file."""
    folder.mkdir(exist_ok=True)
    draft = folder / ".offers.csv"
    with draft.open("w", newline="") as file:
        writer = csv.DictWriter(file, ["market", "time", "end", "offer_kw", "price", "award_kw"])
        writer.writeheader()
        writer.writerows(map(_fields, offers))
    draft.replace(folder / "offers.csv")


def _read_awards(path: Path, zone: ZoneInfo) -> list[tuple[str, float, float]]:
    """A row with no award is passed over, so the desk can fill in a copy of the offers."""
    table = read_table(path)
    table.require("market", "time", "award_kw")
    rows = zip(
        table.texts("market"), read_times(table, "time", zone).tolist(), table.numbers("award_kw").tolist(), strict=True
    )
    return [(market, start, award_kw) for market, start, award_kw in rows if not math.isnan(award_kw)]
