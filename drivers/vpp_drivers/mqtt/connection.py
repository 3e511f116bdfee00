"""Keeps one MQTT connection alive, from one session with the broker to the next."""

import asyncio
import logging
import secrets
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress

from vpp_drivers.mqtt.broker import Broker
from vpp_drivers.mqtt.paho_wire import PahoDialler
from vpp_drivers.mqtt.sending import Fate, OnFate, Parcel, Sender
from vpp_drivers.mqtt.wire import Caller, Dialler, Message, Wire

__all__ = ["Broker", "Connection"]

log = logging.getLogger(__name__)

_FIRST_RETRY_S = 0.25
_LONGEST_RETRY_S = 3.0
_SUBSCRIBED_WITHIN_S = 10.0
_SETTLED_AFTER_S = 5.0  # a session that ends sooner does not shorten the wait for the next


class Connection:
    """Nothing is queued while the broker is away: an old command must not arrive late.

    It keeps one client id, so the broker ends a session that it still holds as soon as the next begins.
    """

    def __init__(
        self,
        broker: Broker,
        subscriptions: Sequence[str],
        on_message: Callable[[str, bytes], None],
        on_ready: Callable[[], None],
        on_error: Callable[[str], None],
        will: tuple[str, bytes] | None = None,
        on_retained: Callable[[str, bytes], None] | None = None,
        at_qos_0: Collection[str] = (),
        name: str | None = None,
        dialler: Dialler = PahoDialler,
    ) -> None:
        """A message that the broker had kept goes to `on_retained`, if that is given.

        `name` is the end of the client id. With none it is random, so that no two programs end each other's sessions.
        """
        self._broker = broker
        self._qos_by_topic = {topic: int(topic not in at_qos_0) for topic in subscriptions}
        self._on_message = on_message
        self._on_ready = on_ready
        self._on_error = on_error
        self._on_retained = on_retained or on_message
        client_id = broker.client_id + (name or secrets.token_hex(8))
        self._open = dialler(Caller(broker, client_id, will, self._become_ready, self._receive, self._take_answer))
        self._wire: Wire | None = None
        self._sender: Sender | None = None
        self._task: asyncio.Task[None] | None = None
        self._retry_s = _FIRST_RETRY_S
        self.next_parcel: Callable[[], Parcel | None] = lambda: None  # is asked whenever there is room to send
        self.ready = asyncio.Event()

    def start(self) -> None:
        self._task = asyncio.create_task(self._keep_connected())

    @property
    def has_room(self) -> bool:
        """A QoS 1 message would go at once."""
        return self._sender is not None and self._sender.has_room

    def publish(
        self, topic: str, payload: bytes, qos: int = 0, retain: bool = False, on_fate: OnFate = lambda _: None
    ) -> None:
        """Sends a message once. `on_fate` is told what became of one with QoS 1."""
        if self._sender is not None:
            self._sender.publish(Message(topic, payload, qos, retain), on_fate)
        elif qos:
            on_fate(Fate.LOST)

    async def deliver(self, topic: str, payload: bytes) -> Fate:
        """Sends a message once with QoS 1, and waits a few seconds at most to learn what became of it."""
        fates = asyncio.Queue[Fate]()
        self.publish(topic, payload, qos=1, on_fate=fates.put_nowait)
        return await fates.get()

    def pump(self) -> None:
        """Says that `next_parcel` has something new."""
        if self._sender is not None:
            self._sender.pump()

    def subscribe(self, topic: str) -> None:
        self._qos_by_topic[topic] = 1
        if self._wire is not None:
            self._wire.subscribe({topic: 1})

    async def close(self) -> None:
        if self._task is not None:
            self._task.cancel()
            with suppress(asyncio.CancelledError):
                await self._task

    async def _keep_connected(self) -> None:
        while True:
            try:
                await self._serve(await self._open())
            except (OSError, ValueError) as error:
                self._on_error(f"no connection to the broker at {self._broker} ({error}); trying again")
            await asyncio.sleep(self._retry_s)
            self._retry_s = min(2 * self._retry_s, _LONGEST_RETRY_S)

    async def _serve(self, wire: Wire) -> None:
        """Runs one session, and raises `ConnectionError` when it ends."""
        self._wire, began = wire, asyncio.get_running_loop().time()
        try:
            if self._qos_by_topic:
                wire.subscribe(self._qos_by_topic)
            else:
                self._become_ready()
            await asyncio.wait([wire.ended], timeout=_SUBSCRIBED_WITHIN_S)
            if not (self.ready.is_set() or wire.ended.done()):
                raise ConnectionError("it does not answer a subscription")
            raise ConnectionError(await wire.ended)
        finally:
            if self.ready.is_set() and asyncio.get_running_loop().time() - began >= _SETTLED_AFTER_S:
                self._retry_s = _FIRST_RETRY_S
            sender, self._sender, self._wire = self._sender, None, None
            self.ready.clear()
            wire.close()
            if sender is not None:
                sender.close()

    def _become_ready(self) -> None:
        if self._wire is not None and self._sender is None:
            self._sender = Sender(self._wire, self._broker.most_per_s, lambda: self.next_parcel(), self._complain)
            self.ready.set()
            self._on_ready()
            self.pump()

    def _complain(self, clause: str) -> None:
        self._on_error(f"the broker at {self._broker} {clause}")

    def _take_answer(self, number: int, refusal: str | None) -> None:
        if self._sender is not None:
            self._sender.take_answer(number, refusal)

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        if self._sender is not None:
            self._sender.hear()
        try:
            (self._on_retained if retained else self._on_message)(topic, payload)
        except Exception:
            log.exception("A message could not be handled")
