"""Gives asyncio a clock that stands still while anything is left to do, and then jumps to the next timer.

Work is done in rounds, so that the same inputs always give the same order. When no callback is ready, the loop
delivers the messages that are under way. When there are none, it runs one job that would have had a thread. When
there are none of those either, the moment has settled, and time moves on.
"""

import asyncio
import itertools
import selectors
from collections import deque
from collections.abc import Callable
from contextvars import Context
from typing import Any

from vpp.scenarios.traffic import Events, Traffic


class _Due(float):
    """A timer's time. Of two that are equal, the one that was set first comes first."""

    __slots__ = ("turn",)
    turn: int

    def __lt__(self, other: Any) -> bool:
        return self.turn < other.turn if self == other and isinstance(other, _Due) else float.__lt__(self, other)


class FastLoop(asyncio.SelectorEventLoop):
    """Counts seconds from zero, to the microsecond. Everything runs on the caller's thread."""

    def __init__(self) -> None:
        self._now = 0.0
        self._turns = itertools.count()
        self._messages: list[tuple[Callable[[], object], Context | None]] = []
        self._next_round: list[asyncio.Future[None]] = []
        self._jobs: deque[tuple[asyncio.Future[Any], Callable[[], Any]]] = deque()
        self._settling: list[asyncio.Future[None]] = []
        self._traffic = _IdleSelector(self._when_idle)
        super().__init__(self._traffic)

    def time(self) -> float:
        return self._now

    def call_at(self, when: float, callback: Any, *args: Any, context: Context | None = None) -> Any:  # type: ignore[override]
        due = _Due(round(when, 6))
        due.turn = next(self._turns)
        return super().call_at(due, callback, *args, context=context)

    def run_in_executor(self, executor: Any, func: Any, *args: Any) -> Any:  # type: ignore[override]
        """Runs the job on this thread, in no simulated time."""
        done = self.create_future()
        self._jobs.append((done, lambda: func(*args)))
        return done

    def deliver(self, arrive: Callable[[], object], context: Context | None = None) -> None:
        """Calls `arrive` in the next round, as if a message had crossed a network."""
        self._messages.append((arrive, context))

    def next_round(self) -> asyncio.Future[None]:
        """Returns a future that is done when the messages that are now under way have arrived."""
        self._next_round.append(arrived := self.create_future())
        return arrived

    async def settled(self) -> None:
        """Waits until nothing more can happen at this moment."""
        self._settling.append(settled := self.create_future())
        await settled

    async def sleep_until(self, time: float) -> None:
        if time > self._now:
            await asyncio.sleep(time - self._now)

    def _when_idle(self, next_timer_in_s: float | None) -> Events:
        if self._messages or self._next_round:
            messages, self._messages = self._messages, []
            waiting, self._next_round = self._next_round, []
            for arrive, context in messages:
                self.call_soon(arrive, context=context)
            for arrived in waiting:
                _run(arrived, lambda: None)
        elif events := self._traffic.arrivals():
            return events
        elif self._jobs:
            _run(*self._jobs.popleft())
        elif self._settling:
            _run(self._settling.pop(0), lambda: None)
        elif next_timer_in_s is None:
            raise RuntimeError("the scenario waits for something that can never happen")
        else:
            self._now = round(self._now + next_timer_in_s, 6)
        return []


class _IdleSelector(Traffic):
    """Looks at the sockets only when the loop has no callback ready."""

    def __init__(self, when_idle: Callable[[float | None], Events]) -> None:
        super().__init__()
        self._when_idle = when_idle

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        return [] if timeout == 0 else self._when_idle(timeout)


def _run(done: asyncio.Future[Any], job: Callable[[], Any]) -> None:
    if done.cancelled():
        return
    try:
        done.set_result(job())
    except Exception as error:
        done.set_exception(error)
