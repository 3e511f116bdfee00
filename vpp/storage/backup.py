"""Copies a state folder, whether or not a daemon is using it."""

import logging
import shutil
import sqlite3
from contextlib import closing, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from vpp.series.feeds.cache import DamagedCacheError, cache_files, read_cache
from vpp.storage.migrations import STORE_FILE
from vpp_drivers.errors import InputError

log = logging.getLogger("vpp")

_IF_DAMAGED = "If it is damaged, restore an earlier backup."


def back_up(state_dir: Path, out: Path) -> None:
    """`out` appears whole or not at all, and is itself a state folder. Raises `InputError` or `OSError`."""
    store, feeds = state_dir / STORE_FILE, state_dir / "feeds"
    if not store.is_file():
        raise InputError(str(store), "there is no state store to back up", "Run `vpp run` with this state_dir first.")
    if out.exists():
        raise InputError("--out", f"{out} exists already", "Give a new folder, such as one named for the date.")
    if out.resolve().is_relative_to(state_dir.resolve()):
        raise InputError("--out", f"{out} is inside the state folder", "Give a folder elsewhere, best on another disk.")
    out.parent.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(prefix=f".{out.name}-", dir=out.parent) as scratch:
        (draft := Path(scratch) / "state").mkdir(mode=0o700)
        _copy_store(store, draft / STORE_FILE, "Check that this user may read it and that --out has room.")
        if feeds.is_dir():  # each file there is replaced by a rename, so any that can be opened is whole
            shutil.copytree(feeds, draft / feeds.name, ignore=shutil.ignore_patterns("*.new.npz", "*.damaged"))
            _warn_of_damaged_caches(feeds)
        draft.rename(out)


def back_up_before_upgrade(state_dir: Path, version: int) -> None:
    """Copies the store to `vpp.sqlite.v1`, or whichever version it is. Raises `InputError` if it cannot."""
    store = state_dir / STORE_FILE
    copy, draft = store.with_name(f"{STORE_FILE}.v{version}"), store.with_name(f".{STORE_FILE}.v{version}.new")
    try:
        draft.unlink(missing_ok=True)
        draft.touch(store.stat().st_mode & 0o777)
        _copy_store(store, draft, "Make room for a copy of it beside it, which an upgrade makes first.")
        draft.replace(copy)
    except OSError as error:
        raise InputError(str(copy), f"it cannot be written ({error.strerror})", "Make room for this backup.") from None
    finally:
        with suppress(OSError):
            draft.unlink(missing_ok=True)
    log.info("Upgrading the state store; %s is a copy of it as it was", copy)


def _warn_of_damaged_caches(feeds: Path) -> None:
    """Prices can mostly be fetched again, so their loss must not cost the store its backup."""
    for path in cache_files(feeds):
        try:
            read_cache(path)
        except DamagedCacheError as error:
            log.warning("%s, so this backup lacks its prices. Keep an earlier one until they are settled", error)


def _copy_store(store: Path, copy: Path, mend: str) -> None:
    """In one step, and so from one snapshot. In WAL mode that does not hold up the daemon's writes."""
    try:
        with (
            closing(sqlite3.connect(f"{store.resolve().as_uri()}?mode=ro", uri=True)) as source,
            closing(sqlite3.connect(copy)) as target,
        ):
            source.backup(target)
            (verdict,) = target.execute("PRAGMA quick_check(1)").fetchone()
            if verdict != "ok":
                raise sqlite3.DatabaseError(" ".join(verdict.split()))
    except sqlite3.DatabaseError as error:
        raise InputError(str(store), f"the state store cannot be copied ({error})", f"{mend} {_IF_DAMAGED}") from None
