"""Brings the latest message on each subject to the broker, however many tries that takes."""

import asyncio
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable
from functools import partial
from itertools import takewhile
from typing import Generic, TypeVar

from vpp_drivers.mqtt.connection import Connection
from vpp_drivers.mqtt.sending import Fate, Parcel
from vpp_drivers.mqtt.wire import Message

Subject = TypeVar("Subject", bound=Hashable)

_REFUSED_AGAIN_S = 5.0


class Messenger(Generic[Subject]):
    """A message is written only when its turn comes, so one that is overtaken meanwhile is never sent.

    `write` returns a subject's topic and payload, or None if there is no longer anything to say.
    """

    def __init__(self, connection: Connection, write: Callable[[Subject], tuple[str, bytes] | None]) -> None:
        self._connection = connection
        self._write = write
        self._time = asyncio.get_running_loop().time
        self._due = OrderedDict[Subject, bool]()  # with whether it is due only because its last message seemed lost
        self._sent: dict[Subject, bytes] = {}  # the last payload of each subject, until the broker takes it
        self._sent_since: dict[Subject, float] = {}  # the oldest come first
        self._moved_at = self._time()  # when the broker last answered, or no message was last waiting its turn
        self._retrying: asyncio.Task[None] | None = None
        self._idle = asyncio.Event()
        self._idle.set()
        self.refused: dict[Subject, None] = {}
        connection.next_parcel = self._next_parcel

    @property
    def undelivered(self) -> set[Subject]:
        return self._due.keys() | self._sent.keys()

    def send(self, subjects: Iterable[Subject]) -> None:
        if not self._due:
            self._moved_at = self._time()
        self._due.update(dict.fromkeys(subjects, False))
        if self._due:
            self._idle.clear()
            self._connection.pump()

    def overdue(self, within_s: float) -> Iterable[Subject]:
        """Returns the subjects that the broker has left for this long. Waiting in a queue that moves is not counted."""
        since = self._time() - within_s
        if self._moved_at <= since:
            return self.undelivered
        return list(takewhile(lambda subject: self._sent_since[subject] <= since, self._sent_since))

    async def drain(self) -> None:
        """Waits until the broker has taken everything."""
        await self._idle.wait()

    def close(self) -> None:
        if self._retrying is not None:
            self._retrying.cancel()

    def _next_parcel(self) -> Parcel | None:
        while self._due:
            subject, _ = self._due.popitem(last=False)
            if (written := self._write(subject)) is not None:
                topic, payload = written
                self._sent[subject] = payload
                self._sent_since.setdefault(subject, self._time())
                return Message(topic, payload, qos=1), partial(self._learn, subject, payload)
            self._forget(subject)
        return None

    def _learn(self, subject: Subject, payload: bytes, fate: Fate) -> None:
        is_latest = self._sent.get(subject) == payload
        if fate is not Fate.LOST:
            self._moved_at = self._time()
        if fate is Fate.TAKEN:
            if is_latest:
                self._forget(subject)
            elif self._sent_since.pop(subject, None) is not None:
                self._sent_since[subject] = self._moved_at
        elif fate is Fate.REFUSED and subject in self._sent:
            self.refused[subject] = None
            if self._retrying is None or self._retrying.done():
                self._retrying = asyncio.create_task(self._retry_refused())
        elif is_latest:
            self._due.setdefault(subject, True)

    def _forget(self, subject: Subject) -> None:
        if self._due.get(subject):
            del self._due[subject]
        for held in (self._sent, self._sent_since, self.refused):
            held.pop(subject, None)
        if not self._due and not self._sent:
            self._idle.set()

    async def _retry_refused(self) -> None:
        while self.refused:
            await asyncio.sleep(_REFUSED_AGAIN_S)
            self.send(self.refused)
