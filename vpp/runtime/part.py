"""The one life cycle of the running service's parts."""

import asyncio
import logging
from collections.abc import Callable, Coroutine, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from vpp.config.settings import Settings
from vpp.control.step import Stepped
from vpp.model.fault import Fault
from vpp.model.rows import RowMap
from vpp.runtime.surroundings import Surroundings
from vpp_drivers.mqtt.connection import Connection

log = logging.getLogger("vpp")

OnMessage = Callable[[str, bytes], None]


@dataclass(frozen=True)
class Change:
    """A new configuration, and where each of its rows was in the last one."""

    settings: Settings
    rows: RowMap


class Part:
    """A part is started, observes each step, takes each change, says what ails it, and is closed.

    It overrides what it needs. One that raises, or whose task dies, becomes an alarm with no code of its own.
    """

    fails_as = "failed_part"  # the kind of fault

    def __init__(self, settings: Settings, surroundings: Surroundings) -> None:
        self.settings = settings
        self.surroundings = surroundings
        self.connections: list[Connection] = []
        self._tasks: dict[asyncio.Task[None], None] = {}
        self._died_of: BaseException | None = None

    @property
    def name(self) -> str:
        return type(self).__name__

    def start(self) -> None:
        """Begins its work, on the running event loop."""

    def observe(self, stepped: Stepped) -> None:
        """Takes what a control step saw and decided. It must not wait."""

    def prepare(self, change: Change) -> None:
        """Does the slow work for a change, on another thread, while control goes on with the old configuration."""

    def take(self, change: Change) -> None:
        """Goes on with the new configuration, between two control steps. It must be quick."""
        self.settings = change.settings

    def ailments(self) -> Iterable[Fault]:
        """Returns what is wrong with it at present."""
        return () if self._died_of is None else [self.failure(self._died_of)]

    async def close(self) -> None:
        for task in (tasks := list(self._tasks)):
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        for connection in self.connections:
            await connection.close()

    def failure(self, error: BaseException) -> Fault:
        log.debug("%s failed", self.name, exc_info=error)
        return Fault(self.fails_as, self.name, f"{self.name} failed with {error!r}")

    def spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        """Runs a task until it ends, or the part is closed."""
        task = asyncio.create_task(work)
        self._tasks[task] = None
        task.add_done_callback(self._ended)
        return task

    def listen(
        self,
        topics: Sequence[str],
        on_message: OnMessage,
        on_ready: Callable[[], None] = lambda: None,
        on_retained: OnMessage | None = None,
    ) -> Connection:
        """Connects to the configured broker. While that is away, it is a `broker_error`."""

        def on_error(detail: str) -> None:
            self.surroundings.faults.report("broker_error", None, detail)

        mqtt, broker = self.surroundings.network.mqtt, self.settings.broker
        self.connections.append(mqtt(broker, topics, on_message, on_ready, on_error, on_retained=on_retained))
        self.connections[-1].start()
        return self.connections[-1]

    def _ended(self, task: asyncio.Task[None]) -> None:
        del self._tasks[task]
        if not task.cancelled() and task.exception() is not None:
            self._died_of = task.exception()
