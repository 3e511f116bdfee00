"""Does all the writing on a thread of its own, so that control never waits for a disk or a database."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from itertools import islice

from vpp.storage.influx import InfluxWriter, RejectedError, UnavailableError
from vpp.storage.point import Point
from vpp.storage.state import StateStore

_FLUSH_EVERY_S = 0.5
_BATCH = 5000
_LONGEST_RETRY_S = 10.0


class Recorder:
    """Points go to InfluxDB where there is one, and else to the state store.

    While InfluxDB is away they wait in memory. Those beyond `backlog_limit`, and those still waiting at the end, go to
    the state store instead.
    """

    def __init__(
        self,
        store: StateStore,
        influx: InfluxWriter | None,
        on_trouble: Callable[[str, str | None, str], None],
        backlog_limit: int = 500_000,
    ) -> None:
        self._store = store
        self._influx = influx
        self._on_trouble = on_trouble
        self._backlog_limit = backlog_limit
        self._incoming: deque[Iterable[Point]] = deque()
        self._jobs: deque[Callable[[], None]] = deque()
        self._backlog: deque[Point] = deque()
        self._retry_at = 0.0
        self._retry_s = _FLUSH_EVERY_S
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="recorder", daemon=True)
        self._thread.start()

    @property
    def backlog(self) -> int:
        return len(self._backlog)

    def record(self, points: Iterable[Point]) -> None:
        """A generator runs later, on the recorder's thread, so it must read only frozen values."""
        self._incoming.append(points)

    def later(self, job: Callable[[], None]) -> None:
        """Run a write to the state store."""
        self._jobs.append(job)

    def close(self, timeout_s: float) -> None:
        self._stopping.set()
        self._thread.join(timeout_s)

    def _run(self) -> None:
        while not self._stopping.wait(_FLUSH_EVERY_S):
            self._flush(keep=self._backlog_limit)
        self._retry_at = 0.0 if self._retry_s == _FLUSH_EVERY_S else float("inf")  # no time to wait on a failing server
        self._flush(keep=0)

    def _flush(self, keep: int) -> None:
        for _ in range(len(self._jobs)):
            self._guarded(self._jobs.popleft())
        for _ in range(len(self._incoming)):
            self._guarded(lambda: self._backlog.extend(self._incoming.popleft()))
        if self._influx is not None:
            self._guarded(self._send)
        self._guarded(lambda: self._keep_locally(0 if self._influx is None else keep))

    def _send(self) -> None:
        while self._influx is not None and self._backlog and time.monotonic() >= self._retry_at:
            batch = list(islice(self._backlog, _BATCH))
            try:
                self._influx.write(batch)
            except UnavailableError as error:
                self._on_trouble("influxdb_error", None, f"InfluxDB took no points: {error}; trying again")
                self._retry_s = min(2 * self._retry_s, _LONGEST_RETRY_S)
                self._retry_at = time.monotonic() + max(self._retry_s, error.retry_after_s)
                return
            except RejectedError as error:
                self._on_trouble("influxdb_error", None, f"InfluxDB refused some points: {error}")
            self._retry_s = _FLUSH_EVERY_S
            for _ in batch:
                self._backlog.popleft()

    def _keep_locally(self, keep: int) -> None:
        if oldest := [self._backlog.popleft() for _ in range(len(self._backlog) - keep)]:
            self._store.add_points(oldest)
            if self._influx is not None:
                self._on_trouble("influxdb_overflow", None, f"{len(oldest)} points went to {self._store.path} instead")

    def _guarded(self, job: Callable[[], None]) -> None:
        try:
            job()
        except Exception as error:
            self._on_trouble("store_error", None, f"a write failed: {error!r}")
