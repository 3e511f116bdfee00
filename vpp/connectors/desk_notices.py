"""Brings offers, shortfalls and refusals to the broker, for as long as each is worth saying."""

import asyncio
import json
from collections.abc import Hashable, Mapping
from contextlib import suppress

from vpp_drivers.driver import Clock
from vpp_drivers.mqtt.connection import Connection
from vpp_drivers.mqtt.messenger import Messenger

_FLUSH_WITHIN_S = 1.0
_MOST_NOTICES = 1000  # a desk that floods the service with mistakes is not answered in full

_Subject = tuple[str, Hashable]  # the last part of the topic, and what the notice is about


class DeskNotices:
    """A later notice about the same thing takes the place of one that has not gone."""

    def __init__(self, connection: Connection, prefix: str, clock: Clock) -> None:
        self._connection = connection
        self._prefix = prefix
        self._clock = clock
        self._notices: dict[_Subject, tuple[bytes, float]] = {}
        self._messenger = Messenger(connection, self._write)

    def send(self, name: str, about: Hashable, fields: Mapping[str, object], until: float) -> None:
        self._notices = {subject: self._notices[subject] for subject in self._messenger.undelivered}
        if name != "refusal" or len(self._notices) < _MOST_NOTICES:
            self._notices[name, about] = json.dumps(fields).encode(), until
            self._messenger.send([(name, about)])

    async def flush(self) -> None:
        """Gives the broker a moment to take what is left, and sends nothing again after that."""
        if self._connection.ready.is_set():
            with suppress(TimeoutError):
                await asyncio.wait_for(self._messenger.drain(), _FLUSH_WITHIN_S)
        self._messenger.close()

    def _write(self, subject: _Subject) -> tuple[str, bytes] | None:
        payload, until = self._notices[subject]
        return (f"{self._prefix}/{subject[0]}", payload) if self._clock() < until else None
