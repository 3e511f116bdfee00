"""Copies a state folder, whether or not a daemon is using it."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

from vpp.storage.state import STORE_FILE
from vpp_drivers.errors import InputError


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
        _copy_store(store, draft / STORE_FILE)
        if feeds.is_dir():  # each file there is replaced by a rename, so any that can be opened is whole
            shutil.copytree(feeds, draft / feeds.name, ignore=shutil.ignore_patterns("*.new.npz"))
        draft.rename(out)


def _copy_store(store: Path, copy: Path) -> None:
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
        mend = "Check that this user may read it and that --out has room. If it is damaged, restore an earlier backup."
        raise InputError(str(store), f"the state store cannot be copied ({error})", mend) from None
