"""Tells a disk that refuses a write, which may pass, from a state store that is damaged."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from vpp.model.fault import Fault
from vpp_drivers.errors import InputError

RESTORE = (
    "Restore a backup: with the service stopped, move the state folder away and copy the backup to its name. "
    "With no backup, moving the folder away starts afresh, with no orders, awards or ledger."
)
_CHECK_THE_DISK = "Check that its disk has room, that this user may use it, and that no other program is writing it."
_DISK_ERRORS = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR, sqlite3.SQLITE_BUSY, sqlite3.SQLITE_CANTOPEN)
# The statements are fixed, so a plain error means that a table or a column is not what it was. Python's own errors, as
# for text that is not UTF-8, have no code.
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR, 0)
_LONGEST_DETAIL = 120


class DamagedStoreError(InputError):
    """The state store does not hold what was written to it."""


def is_disk_error(error: Exception) -> bool:
    return _code_of(error) in _DISK_ERRORS


def write_fault(error: Exception, what: str) -> Fault:
    """Returns the fault for a failed write, where `what` says what failed."""
    if isinstance(error, DamagedStoreError):
        return Fault("damaged_store", None, str(error))
    return Fault("store_error", None, f"{what}: {error!r}")


@contextmanager
def decoding(what: str) -> Iterator[None]:
    """Goes round code that only unpacks stored values, so that a value of the wrong shape counts as damage."""
    try:
        yield
    except (sqlite3.Error, InputError, MemoryError):
        raise
    except Exception as error:
        raise sqlite3.DatabaseError(f"{what} is garbled: {type(error).__name__}: {error}") from error


@contextmanager
def naming_damage(store: Path, done: str) -> Iterator[None]:
    """Raises `DamagedStoreError` for damage, and lets other errors pass. `done` is a word such as "read"."""
    try:
        yield
    except sqlite3.DatabaseError as error:
        if isinstance(error, sqlite3.ProgrammingError) or _code_of(error) not in _DAMAGE:
            raise
        problem = f"the state store is damaged and cannot be {done} ({_one_line(error)})"
        raise DamagedStoreError(str(store), problem, RESTORE) from None


@contextmanager
def naming_failures(store: Path, done: str, mend: str = _CHECK_THE_DISK) -> Iterator[None]:
    """Raises `InputError` for any failure of the store. `mend` is for those that are not damage."""
    try:
        with naming_damage(store, done):
            yield
    except sqlite3.DatabaseError as error:
        raise InputError(str(store), f"the state store cannot be {done} ({_one_line(error)})", mend) from None


def _code_of(error: Exception) -> int:
    """The low byte of SQLite's extended code is its primary one."""
    return getattr(error, "sqlite_errorcode", 0) & 0xFF


def _one_line(error: Exception) -> str:
    """The error may quote the damaged bytes."""
    text = " ".join(str(error).removeprefix("*** in database main ***").split())
    return "".join(letter if letter.isprintable() else "?" for letter in text[:_LONGEST_DETAIL])
