"""The two places where points go: InfluxDB by way of the backlog, or else the state store."""

import threading
import time
from collections.abc import Sequence
from typing import Protocol

from vpp.storage.backlog import Backlog
from vpp.storage.courier import Courier, UnavailableError
from vpp.storage.influx import TIMEOUT_S, InfluxWriter
from vpp.storage.lines import lines_of
from vpp.storage.losses import Losses
from vpp.storage.point import OnFault, OnMend, Point
from vpp.storage.request_size import RequestSize
from vpp.storage.state import StateStore
from vpp.storage.target import InfluxTarget

_BATCH_POINTS = 5000
_FIRST_RETRY_S = 0.5
_LONGEST_RETRY_S = 10.0
_LONGEST_RETRY_AFTER_S = 300.0
_SHORTEST_FAULT_S = 3.0  # so that a control step sees even a single failure, and raises the alarm
_MOST_HELD_POINTS = 200_000  # about 150 MB


class Sink(Protocol):
    @property
    def waiting(self) -> int:
        """How many points have not yet arrived."""

    def take(self, points: Sequence[Point]) -> None:
        """Put them on disk, with any that the disk refused before. It is called often, even with none."""

    def close(self, timeout_s: float) -> None: ...


class InfluxSink:
    """It sends on a thread of its own, so that a server that hangs keeps no point from the disk.

    A failure is reported as `influxdb_error`, which lasts until a write succeeds.
    """

    def __init__(
        self, target: InfluxTarget, backlog: Backlog, losses: Losses, on_fault: OnFault, on_mend: OnMend
    ) -> None:
        self._writer = InfluxWriter(target)
        self._backlog = backlog
        self._on_fault = on_fault
        self._on_mend = on_mend
        self._courier = Courier(backlog, losses, RequestSize(TIMEOUT_S))
        self._failed_at: float | None = None
        self._retry_s = _FIRST_RETRY_S
        self._closing = False
        self._closed = False
        self._news = threading.Condition()
        self._thread = threading.Thread(target=self._run, name="influxdb", daemon=True)
        self._thread.start()

    @property
    def waiting(self) -> int:
        return self._backlog.points

    def take(self, points: Sequence[Point]) -> None:
        lines = lines_of(points)
        for start in range(0, len(lines), _BATCH_POINTS):
            self._backlog.add(lines[start : start + _BATCH_POINTS])
        self._backlog.save()
        self._wake()

    def log_in(self, target: InfluxTarget) -> None:
        """A login or an authority that has changed is tried at once."""
        old = self._writer
        if target != old.target:
            self._writer = InfluxWriter(target)
            self._wake()
            old.close()

    def close(self, timeout_s: float) -> None:
        """What cannot be sent in this time waits for the next start."""
        self._closing = True
        self._wake()
        self._thread.join(timeout_s)
        self._closed = True
        self._writer.close()

    def _wake(self) -> None:
        with self._news:
            self._news.notify()

    def _run(self) -> None:
        while not self._closed and (self.waiting or not self._closing):
            with self._news:
                self._news.wait_for(lambda: self.waiting or self._closing)
            writer = self._writer
            if wait_s := self._try(writer):
                self._pause(wait_s, writer)
                if self._closing:
                    return

    def _pause(self, seconds: float, failed: InfluxWriter) -> None:
        with self._news:
            self._news.wait_for(lambda: self._closing or self._writer is not failed, seconds)

    def _try(self, writer: InfluxWriter) -> float:
        """Sends the oldest points, and returns how long to wait before the next attempt."""
        try:
            for _ in self._courier.carry_oldest(writer):
                self._succeed()
                if self._closed:
                    break
        except UnavailableError as error:
            return max(self._fail(str(error)), min(error.retry_after_s, _LONGEST_RETRY_AFTER_S))
        except Exception as error:
            return self._fail(repr(error))
        return 0.0

    def _succeed(self) -> None:
        self._retry_s = _FIRST_RETRY_S
        if self._failed_at is not None and time.monotonic() - self._failed_at >= _SHORTEST_FAULT_S:
            self._failed_at = None
            self._on_mend("influxdb_error")

    def _fail(self, reason: str) -> float:
        """Returns the time to wait, which doubles with each failure in a row."""
        if not self._closed:
            self._on_fault("influxdb_error", None, f"InfluxDB took no points: {reason}; trying again")
        self._failed_at = time.monotonic()
        wait_s = self._retry_s
        self._retry_s = min(2 * wait_s, _LONGEST_RETRY_S)
        return wait_s


class StoreSink:
    """Points that the store refuses wait in memory."""

    def __init__(self, store: StateStore, losses: Losses) -> None:
        self._store = store
        self._losses = losses
        self._held: list[Point] = []

    @property
    def waiting(self) -> int:
        return len(self._held)

    def take(self, points: Sequence[Point]) -> None:
        self._held += points
        if (lost := len(self._held) - max(_MOST_HELD_POINTS, len(points))) > 0:
            del self._held[:lost]
            self._losses.add("overflow", lost, "the state store is failing")
        while self._held:
            self._store.add_points(self._held[:_BATCH_POINTS])
            del self._held[:_BATCH_POINTS]

    def close(self, timeout_s: float) -> None:
        """Nothing is on its way."""
