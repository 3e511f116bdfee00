"""Paces what one session publishes, and notices each message that the broker refuses or does not acknowledge."""

import asyncio
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto

from vpp_drivers.mqtt.wire import Message, Wire, end

_MOST_IN_FLIGHT = 200
_TICK_S = 0.5  # waits are counted in ticks, so that a stall of this process is not taken for one of the broker
_LATE_AFTER_S = 3.0
_STUCK_AFTER_S = 6.0
_CATCH_UP_S = 0.02  # of a rate's allowance that may be spent at once
_EARLY_S = 1e-4  # a timer may fire this much before its time
_RATE_MARGIN = 1.05  # so that no second holds more than the rate, with that and some jitter


class Fate(Enum):
    """A message that was given up as lost may still be taken later."""

    TAKEN = auto()
    REFUSED = auto()
    LOST = auto()


OnFate = Callable[[Fate], None]
Parcel = tuple[Message, OnFate]


@dataclass(slots=True)
class _InFlight:
    topic: str
    on_fate: OnFate
    sent_s: float
    late: bool = False


class Sender:
    """`next_parcel` is asked for a QoS 1 message whenever there is room for one. `on_trouble` is given a clause."""

    def __init__(
        self,
        wire: Wire,
        most_per_s: float | None,
        next_parcel: Callable[[], Parcel | None],
        on_trouble: Callable[[str], None],
    ) -> None:
        self._wire = wire
        self._window = min(wire.window, _MOST_IN_FLIGHT)
        self._spacing_s = 0.0 if most_per_s is None else _RATE_MARGIN / most_per_s
        self._next_parcel = next_parcel
        self._on_trouble = on_trouble
        self._loop = asyncio.get_running_loop()
        self._queue: deque[Parcel] = deque()
        self._in_flight: dict[int, _InFlight] = {}
        self._free_at = self._loop.time()
        self._ticked_s = 0.0
        self._heard_s = 0.0
        self._ticking: asyncio.TimerHandle | None = None
        self._resting: asyncio.TimerHandle | None = None

    @property
    def has_room(self) -> bool:
        """A QoS 1 message would go at once."""
        return len(self._in_flight) < self._window and self._resting is None and self._wait_s() <= 0

    def publish(self, message: Message, on_fate: OnFate) -> None:
        """A QoS 0 message goes at once, and has no fate."""
        if message.qos:
            self._queue.append((message, on_fate))
            self.pump()
        else:
            self._put_on_wire(message)

    def pump(self) -> None:
        """Sends what the broker's window and the rate allow."""
        while self.has_room:
            if (parcel := self._queue.popleft() if self._queue else self._next_parcel()) is None:
                return
            message, on_fate = parcel
            self._in_flight[self._put_on_wire(message)] = _InFlight(message.topic, on_fate, self._ticked_s)
            self._ticking = self._ticking or self._loop.call_later(_TICK_S, self._tick)
        if self._resting is None and len(self._in_flight) < self._window:
            self._resting = self._loop.call_later(self._free_at - self._loop.time(), self._end_rest)

    def hear(self) -> None:
        """Notes that the broker is still there."""
        self._heard_s = self._ticked_s

    def take_answer(self, number: int, refusal: str | None) -> None:
        if (message := self._in_flight.pop(number, None)) is None:
            return
        self.hear()
        if refusal is not None:
            self._on_trouble(f"refused a message to {message.topic} ({refusal}); check its access rules and quotas")
        message.on_fate(Fate.TAKEN if refusal is None else Fate.REFUSED)
        self.pump()

    def close(self) -> None:
        """All that is not acknowledged is lost."""
        for timer in filter(None, (self._ticking, self._resting)):
            timer.cancel()
        for message in self._in_flight.values():
            if not message.late:
                message.on_fate(Fate.LOST)
        for _, on_fate in self._queue:
            on_fate(Fate.LOST)

    def _put_on_wire(self, message: Message) -> int:
        if self._spacing_s:
            self._free_at = max(self._free_at, self._loop.time() - _CATCH_UP_S) + self._spacing_s
        return self._wire.publish(message)

    def _wait_s(self) -> float:
        return self._spacing_s and self._free_at - self._loop.time() - _EARLY_S

    def _end_rest(self) -> None:
        self._resting = None
        self.pump()

    def _tick(self) -> None:
        """A late message keeps its place in the window, as MQTT 5 demands, so too many of them end the session."""
        self._ticked_s += _TICK_S
        young = any(self._age_s(message) < _STUCK_AFTER_S for message in self._in_flight.values())
        self._ticking = self._loop.call_later(_TICK_S, self._tick) if young else None
        stuck = [message for message in self._in_flight.values() if self._age_s(message) >= _STUCK_AFTER_S]
        if stuck and (2 * len(stuck) >= self._window or stuck[-1].sent_s >= self._heard_s):
            end(self._wire.ended, "it has stopped acknowledging messages")
        late = [each for each in self._in_flight.values() if not each.late and self._age_s(each) >= _LATE_AFTER_S]
        if late:
            others = f" and {len(late) - 1} more" if len(late) > 1 else ""
            self._on_trouble(f"did not acknowledge a message to {late[0].topic}{others} within {_LATE_AFTER_S:g} s")
        for message in late:
            message.late = True
            message.on_fate(Fate.LOST)
        self.pump()

    def _age_s(self, message: _InFlight) -> float:
        return self._ticked_s - message.sent_s
