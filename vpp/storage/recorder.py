"""Does all the writing on threads of its own, so that control never waits for a disk or a database."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from typing import Protocol

from vpp.storage.backlog import Backlog
from vpp.storage.failures import is_disk_error, write_fault
from vpp.storage.losses import Losses
from vpp.storage.point import OnFault, OnMend, Point
from vpp.storage.retention import Retention
from vpp.storage.sinks import InfluxSink, Sink, StoreSink
from vpp.storage.state import StateStore
from vpp.storage.target import InfluxTarget

_FLUSH_EVERY_S = 0.5
_MOST_JOBS = 500  # about a day's, at intervals of 15 minutes


class Recorder(Protocol):
    """Takes all that the service writes, and never makes it wait."""

    @property
    def backlog(self) -> int:
        """How many points have not yet arrived."""

    @property
    def lost(self) -> Mapping[str, int]:
        """How many points will never arrive, for each cause."""

    def record(self, points: Iterable[Point]) -> None:
        """Takes points. A generator may run later, on another thread, so it must read only frozen values."""

    def later(self, job: Callable[[], None]) -> None:
        """Runs a write to the state store, after the earlier ones."""

    def log_in(self, influx: InfluxTarget) -> None:
        """Goes on with this login to InfluxDB, and this certificate authority."""

    def close(self, timeout_s: float) -> None: ...


class BackgroundRecorder:
    """Points and jobs each have a thread, so that a long write to the state store keeps no reading from the disk."""

    def __init__(
        self, store: StateStore, influx: InfluxTarget | None, retention: Retention, on_fault: OnFault, on_mend: OnMend
    ) -> None:
        self._on_fault = on_fault
        self._losses = Losses(on_fault)
        self._sink: Sink = StoreSink(store, self._losses)
        if influx is not None:
            backlog = Backlog(store.path.with_name("backlog"), retention.backlog_bytes, self._losses, on_fault)
            self._sink = InfluxSink(influx, backlog, self._losses, on_fault, on_mend)
        self._incoming: deque[Iterable[Point]] = deque()
        self._jobs: deque[Callable[[], None]] = deque()
        # In the order in which they stop, since a job may record points.
        self._workers = [self._repeat("store", self._run_jobs), self._repeat("recorder", self._flush_points)]

    @property
    def backlog(self) -> int:
        return self._sink.waiting

    @property
    def lost(self) -> Mapping[str, int]:
        return self._losses.points

    def record(self, points: Iterable[Point]) -> None:
        self._incoming.append(points)

    def later(self, job: Callable[[], None]) -> None:
        """The job runs again for as long as the disk refuses it."""
        self._jobs.append(job)

    def log_in(self, influx: InfluxTarget) -> None:
        if isinstance(self._sink, InfluxSink):
            self._sink.log_in(influx)

    def close(self, timeout_s: float) -> None:
        deadline = time.monotonic() + timeout_s
        for stopping, thread in self._workers:
            stopping.set()
            thread.join(max(deadline - time.monotonic(), _FLUSH_EVERY_S))
        self._sink.close(max(deadline - time.monotonic(), 0))

    def _repeat(self, name: str, work: Callable[[], None]) -> tuple[threading.Event, threading.Thread]:
        """The work is done once more after the event is set."""
        stopping = threading.Event()

        def run() -> None:
            last = False
            while not last:
                last = stopping.wait(_FLUSH_EVERY_S)
                try:
                    work()
                except Exception as error:
                    self._report(error)

        thread = threading.Thread(target=run, name=name, daemon=True)
        thread.start()
        return stopping, thread

    def _flush_points(self) -> None:
        points: list[Point] = []
        for _ in range(len(self._incoming)):
            try:
                points += self._incoming.popleft()
            except Exception as error:
                self._report(error)
        self._sink.take(points)

    def _run_jobs(self) -> None:
        for _ in range(len(self._jobs)):
            try:
                self._jobs[0]()
            except Exception as error:
                self._report(error)
                if is_disk_error(error) and len(self._jobs) <= _MOST_JOBS:
                    return
            self._jobs.popleft()

    def _report(self, error: Exception) -> None:
        self._on_fault(*write_fault(error, "a write failed"))
