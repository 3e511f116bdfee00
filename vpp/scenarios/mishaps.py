"""Loses, delays and refuses MQTT messages, as a script's steps say, on either kind of network."""

import asyncio
import itertools
from collections.abc import Mapping
from dataclasses import replace

from vpp.scenarios.script import ScriptStep
from vpp_drivers.mqtt.protocol import Topics
from vpp_drivers.mqtt.wire import Caller, Dialler, Message, OpenWire, Wire, end


class Mishaps:
    """Of the steps that last at present and concern a message, the latest holds."""

    def __init__(self) -> None:
        self.lasting: dict[int, ScriptStep] = {}

    def of(self, topic: str) -> ScriptStep | None:
        for step in reversed(self.lasting.values()):
            ending = "/fleet/signal" if step.topic == "signal" else f"/{step.topic}"  # and not the desk's
            if topic.endswith(ending) and step.site in (None, Topics.site_of(topic)):
                return step
        return None

    def befalling(self, dialler: Dialler) -> Dialler:
        """Returns a dialler whose sessions have these mishaps."""
        return lambda caller: _UnluckyWire(self, caller, dialler).open


class _UnluckyWire:
    """A message is lost or refused on its way to the broker, and dropped or delayed on its way from there."""

    _loop: asyncio.AbstractEventLoop
    _wire: Wire

    def __init__(self, mishaps: Mishaps, caller: Caller, dialler: Dialler) -> None:
        self._mishaps = mishaps
        self._caller = caller
        self._open: OpenWire = dialler(replace(caller, on_message=self._receive))
        self._unsent = itertools.count(-1, -1)  # numbers that the real wire never gives
        self._due: dict[str, float] = {}  # when each topic's last delayed message arrives

    async def open(self) -> Wire:
        self._loop = asyncio.get_running_loop()
        self._wire = await self._open()
        return self

    @property
    def window(self) -> int:
        return self._wire.window

    @property
    def ended(self) -> asyncio.Future[str]:
        return self._wire.ended

    def publish(self, message: Message) -> int:
        if (step := self._mishaps.of(message.topic)) is None or step.messages not in ("lost", "refused"):
            return self._wire.publish(message)
        number = next(self._unsent)
        if step.messages == "refused":
            self._loop.call_soon(self._caller.on_answer, number, "Not authorized")
        return number

    def subscribe(self, qos_by_topic: Mapping[str, int]) -> None:
        self._wire.subscribe(qos_by_topic)

    def close(self) -> None:
        self._wire.close()
        end(self.ended, "it was closed")

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        """Each topic keeps its order, as it does in MQTT."""
        step, now = self._mishaps.of(topic), self._loop.time()
        if step is not None and step.messages == "dropped":
            return
        delay_s = step.delay if step is not None and step.messages == "late" else 0.0
        if not delay_s and self._due.get(topic, -1) < now:
            self._caller.on_message(topic, payload, retained)
            return
        self._due[topic] = max(now + delay_s, self._due.get(topic, now))
        self._loop.call_at(self._due[topic], self._arrive, self.ended, topic, payload, retained)

    def _arrive(self, ended: asyncio.Future[str], topic: str, payload: bytes, retained: bool) -> None:
        if not ended.done():
            self._caller.on_message(topic, payload, retained)
