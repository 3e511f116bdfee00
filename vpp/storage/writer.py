"""The state store's one connection that writes, and the order in which threads get it."""

import sqlite3
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

_PATIENCE_S = 5.0  # with another program's lock, counted from when a write was asked for
_TRY_EVERY_S = 0.02


class StoreWriter:
    """An urgent write goes before every other that has not begun. Writes of one kind keep their order."""

    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db
        self._db.execute("PRAGMA busy_timeout = 0")  # SQLite's own wait cannot be cut short by a stop
        self._closing = threading.Event()
        self._guard = threading.Lock()
        self._taken = False
        self._urgent: deque[threading.Event] = deque()
        self._routine: deque[threading.Event] = deque()

    @property
    def waiting(self) -> int:
        """How many writes wait for their turn."""
        return len(self._urgent) + len(self._routine)

    @contextmanager
    def transaction(self, urgent: bool) -> Iterator[sqlite3.Connection]:
        deadline = time.monotonic() + _PATIENCE_S
        with self._turn(urgent), self._db:
            self._begin(deadline)
            yield self._db

    def close(self) -> None:
        """Writes that wait for another program's lock fail at once."""
        self._closing.set()
        with self._turn(urgent=True):
            self._db.close()

    def _begin(self, deadline: float) -> None:
        while True:
            try:
                self._db.execute("BEGIN IMMEDIATE")
                return
            except sqlite3.OperationalError as error:
                busy = error.sqlite_errorcode & 0xFF == sqlite3.SQLITE_BUSY
                if not busy or time.monotonic() >= deadline or self._closing.wait(_TRY_EVERY_S):
                    raise

    @contextmanager
    def _turn(self, urgent: bool) -> Iterator[None]:
        mine = threading.Event()
        with self._guard:
            if self._taken:
                (self._urgent if urgent else self._routine).append(mine)
            else:
                self._taken = True
                mine.set()
        mine.wait()
        try:
            yield
        finally:
            with self._guard:
                if queue := self._urgent or self._routine:
                    queue.popleft().set()
                else:
                    self._taken = False
