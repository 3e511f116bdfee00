"""Tells a disk that refuses a write, which may pass, from a state store that is damaged."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from vpp_drivers.errors import InputError

_DISK_ERRORS = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR, sqlite3.SQLITE_BUSY, sqlite3.SQLITE_CANTOPEN)


def is_disk_error(error: Exception) -> bool:
    """The low byte of SQLite's extended code is its primary one."""
    return getattr(error, "sqlite_errorcode", 0) & 0xFF in _DISK_ERRORS


@contextmanager
def opening(store: Path) -> Iterator[None]:
    """For what a start cannot do without."""
    try:
        yield
    except sqlite3.DatabaseError as error:
        mend = "Restore a backup, or move the file away to start afresh."
        if is_disk_error(error):
            mend = "Check that its disk has room, that this user may write it, and that no other program is writing it."
        raise InputError(str(store), f"the state store cannot be opened ({error})", mend) from None
