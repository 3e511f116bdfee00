"""Opens the state store for the service: makes a new one, or checks and upgrades the one that is there."""

import logging
import sqlite3
from contextlib import ExitStack, closing, suppress
from pathlib import Path

from vpp.storage.backup import back_up_before_upgrade
from vpp.storage.failures import naming_failures
from vpp.storage.files import connect, snapshot, sync
from vpp.storage.migrations import MIGRATIONS, migrate
from vpp.storage.soundness import check_layout, check_whole
from vpp_drivers.errors import InputError

log = logging.getLogger("vpp")

CHECKED_AT_START_BYTES = 32 * 2**20  # about half a second's work


def open_store(store: Path) -> tuple[sqlite3.Connection, bool]:
    """Returns the connection that writes, and whether all of the store was checked. Raises `InputError`."""
    with naming_failures(store, "opened"), ExitStack() as on_failure:
        if not store.exists():
            _make(store)
        version, checked = _check(store)
        db = on_failure.enter_context(closing(connect(store, "rw")))
        db.execute("PRAGMA journal_mode = WAL")
        if version < len(MIGRATIONS):
            back_up_before_upgrade(store.parent, version)
            migrate(db, version, len(MIGRATIONS))
        on_failure.pop_all()
    return db, checked


def _check(store: Path) -> tuple[int, bool]:
    """Only reads, so that a store which is refused stays as it was found."""
    _check_header(store)
    with snapshot(store) as db:
        if (version := check_layout(db)) > len(MIGRATIONS):
            mend = "Run that version, or a newer one. If none has run here, the store is damaged: restore a backup."
            raise InputError(str(store), "a later version of vpp wrote it", mend)
        (size_bytes,) = db.execute("SELECT page_count * page_size FROM pragma_page_count, pragma_page_size").fetchone()
        if small := size_bytes <= CHECKED_AT_START_BYTES:
            check_whole(db)
    return version, small


def _check_header(store: Path) -> None:
    """SQLite takes a file whose format it does not know for one that may not be written, as if by its permissions."""
    with suppress(OSError), store.open("rb") as file:
        if file.read(20)[18:19] > b"\x02":
            raise sqlite3.DatabaseError("its header names an unknown format")


def _make(store: Path) -> None:
    """The store appears whole or not at all, so an empty one is never the trace of a first start that was killed."""
    store = store.resolve()  # it may be a link to another disk
    draft = store.with_name(f".{store.name}.new")
    try:
        # The log of a store that was moved away would be played into the new one.
        for leftover in (*store.parent.glob(f"{draft.name}*"), Path(f"{store}-wal"), Path(f"{store}-shm")):
            leftover.unlink(missing_ok=True)
        with closing(sqlite3.connect(draft)) as db:
            migrate(db, 0, len(MIGRATIONS))
            db.execute("PRAGMA journal_mode = WAL")
        draft.rename(store)
        sync(store.parent)
    except OSError as error:
        problem = f"the state store cannot be made ({error.strerror})"
        raise InputError(
            str(store), problem, "Check that its disk has room, and that this user may write it."
        ) from None
    log.info("There was no state store, so %s is a new one", store)
