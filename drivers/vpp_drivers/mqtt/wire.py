"""Says what a connection needs of one session with a broker, so that a scenario can put its own in its place."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from vpp_drivers.mqtt.broker import Broker


class Message(NamedTuple):
    topic: str
    payload: bytes
    qos: int = 0
    retain: bool = False


@dataclass(frozen=True)
class Caller:
    """Who connects, and what is to be told of the session's events."""

    broker: Broker
    client_id: str
    will: tuple[str, bytes] | None
    on_subscribed: Callable[[], None]
    on_message: Callable[[str, bytes, bool], None]  # the topic, the payload, and whether the broker had kept it
    on_answer: Callable[[int, str | None], None]  # a message's number, and the broker's reason if it refused it


class Wire(Protocol):
    """One session with a broker, from its acceptance until it ends."""

    @property
    def window(self) -> int:
        """How many messages the broker allows to be unacknowledged."""

    @property
    def ended(self) -> asyncio.Future[str]:
        """Gives the reason once the session is over."""

    def publish(self, message: Message) -> int:
        """Returns the number under which a QoS 1 message will be answered."""

    def subscribe(self, qos_by_topic: Mapping[str, int]) -> None: ...

    def close(self) -> None: ...


OpenWire = Callable[[], Awaitable[Wire]]  # raises OSError if the broker cannot be reached or refuses
Dialler = Callable[[Caller], OpenWire]


def end(ended: asyncio.Future[str], reason: str) -> None:
    """Ends a session. The first reason that is given stands."""
    if not ended.done():
        ended.set_result(reason)
