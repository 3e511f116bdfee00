"""The two places where points go: InfluxDB by way of the backlog, or else the state store."""

import threading
from collections.abc import Sequence
from typing import Protocol

from vpp.storage.backlog import Backlog
from vpp.storage.influx import InfluxWriter, RejectedError, UnavailableError
from vpp.storage.lines import lines_of
from vpp.storage.point import OnFault, Point
from vpp.storage.state import StateStore

_BATCH_POINTS = 5000
_FIRST_RETRY_S = 0.5
_LONGEST_RETRY_S = 10.0
_LONGEST_RETRY_AFTER_S = 300.0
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

    A batch leaves the backlog only once it is acknowledged. One that is sent twice overwrites itself.
    """

    def __init__(self, writer: InfluxWriter, backlog: Backlog, on_fault: OnFault) -> None:
        self._writer, self._backlog, self._on_fault = writer, backlog, on_fault
        self._added, self._closing, self._closed = threading.Event(), threading.Event(), threading.Event()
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
        self._added.set()

    def close(self, timeout_s: float) -> None:
        """What cannot be sent in this time waits for the next start."""
        self._closing.set()
        self._added.set()
        self._thread.join(timeout_s)
        self._closed.set()
        self._writer.close()

    def _run(self) -> None:
        retry_s = _FIRST_RETRY_S
        while not self._closing.is_set() or self.waiting:
            if not self.waiting:
                self._added.wait(_FIRST_RETRY_S)
                self._added.clear()
                continue
            try:
                self._send_oldest()
                retry_s = _FIRST_RETRY_S
            except Exception as error:
                if self._closed.is_set():  # which is no fault of the server's
                    return
                reason, asked_s = (
                    (error, error.retry_after_s) if isinstance(error, UnavailableError) else (repr(error), 0)
                )
                self._on_fault("influxdb_error", None, f"InfluxDB took no points: {reason}; trying again")
                if self._closing.wait(max(retry_s, min(asked_s, _LONGEST_RETRY_AFTER_S))):
                    return
                retry_s = min(2 * retry_s, _LONGEST_RETRY_S)

    def _send_oldest(self) -> None:
        batches, lines = self._backlog.oldest(_BATCH_POINTS)
        try:
            if lines:
                self._writer.write(lines)
        except RejectedError as error:
            self._on_fault("influxdb_error", None, f"InfluxDB refused some points: {error}")
        self._backlog.remove(batches)


class StoreSink:
    """Points that the store refuses wait in memory."""

    def __init__(self, store: StateStore, on_fault: OnFault) -> None:
        self._store, self._on_fault = store, on_fault
        self._held: list[Point] = []

    @property
    def waiting(self) -> int:
        return len(self._held)

    def take(self, points: Sequence[Point]) -> None:
        self._held += points
        if (lost := len(self._held) - max(_MOST_HELD_POINTS, len(points))) > 0:
            del self._held[:lost]
            self._on_fault("influxdb_overflow", None, f"the state store is failing, so {lost} points were dropped")
        while self._held:
            self._store.add_points(self._held[:_BATCH_POINTS])
            del self._held[:_BATCH_POINTS]

    def close(self, timeout_s: float) -> None:
        """Nothing is on its way."""
