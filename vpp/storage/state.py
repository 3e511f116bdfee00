"""The SQLite store of all that must survive a restart."""

import fcntl
import json
import sqlite3
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from vpp.forecast.history import Bin
from vpp.metering.battery_health import HealthRow
from vpp.metering.tally import Entry
from vpp.storage.backup import back_up_before_upgrade
from vpp.storage.failures import opening
from vpp.storage.ledger_rows import blob, roster_id, unpacked, write_entries
from vpp.storage.migrations import MIGRATIONS, STORE_FILE
from vpp.storage.point import Point, whole_ms
from vpp_drivers.errors import InputError


class StateStore:
    """Any thread may call it. Only one process can have a folder open."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / STORE_FILE
        self._turn = threading.Lock()
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._lock_file = (folder / "vpp.lock").open("w")
        except OSError as error:
            problem = f"the state folder cannot be used ({error.strerror})"
            raise InputError(str(folder), problem, "Set state_dir to a folder that can be written.") from None
        try:
            self._open()
        except InputError:
            self._lock_file.close()
            raise

    def close(self) -> None:
        with self._turn:
            self._db.close()
            self._lock_file.close()

    def next_epoch(self, now: float) -> int:
        """Never below the time, so that a restored backup still outranks the commands that sites hold."""
        with opening(self.path), self.transaction() as db:
            db.execute("UPDATE epoch SET value = max(value + 1, ?)", (int(now),))
            return db.execute("SELECT value FROM epoch").fetchone()[0]

    def device_record(self, device: str) -> dict[str, Any] | None:
        with self.transaction() as db:
            row = db.execute("SELECT record FROM devices WHERE device = ?", (device,)).fetchone()
        return None if row is None else json.loads(row[0])

    def keep_device_record(self, device: str, record: dict[str, Any]) -> None:
        with self.transaction() as db:
            db.execute("REPLACE INTO devices VALUES (?, ?)", (device, json.dumps(record)))

    def move_device_record(self, device: str, to: str) -> None:
        with self.transaction() as db:
            db.execute("UPDATE OR REPLACE devices SET device = ? WHERE device = ?", (to, device))

    def device_records(self) -> dict[str, dict[str, Any]]:
        with self.transaction() as db:
            return {device: json.loads(record) for device, record in db.execute("SELECT device, record FROM devices")}

    def held_devices(self) -> list[str]:
        with self.transaction() as db:
            return [
                device for (device,) in db.execute("SELECT device FROM devices WHERE json_extract(record, '$.held')")
            ]

    def add_plan(self, time: float, summary: Mapping[str, object], offers: Iterable[tuple[str, float, float]]) -> None:
        """Each offer is a market, its block's start and its size. It replaces that of an earlier plan."""
        with self.transaction() as db:
            db.execute("INSERT INTO plans (time_ms, summary) VALUES (?, ?)", (whole_ms(time), json.dumps(summary)))
            rows = [(market, whole_ms(start), offer_kw, whole_ms(time)) for market, start, offer_kw in offers]
            db.executemany("REPLACE INTO offers VALUES (?, ?, ?, ?)", rows)

    def keep_running(self, name: str, value: object) -> None:
        """Stores a piece of what is going on, which a restart resumes from."""
        with self.transaction() as db:
            db.execute("REPLACE INTO running VALUES (?, ?)", (name, json.dumps(value)))

    def running(self) -> dict[str, Any]:
        with self.transaction() as db:
            return {name: json.loads(value) for name, value in db.execute("SELECT name, value FROM running")}

    def keep_peaks(self, site_ids: Sequence[str], month: str, import_kw: np.ndarray) -> None:
        rows = [(site, month, kw) for site, kw in zip(site_ids, import_kw.tolist(), strict=True)]
        with self.transaction() as db:
            db.executemany("REPLACE INTO peaks VALUES (?, ?, ?)", rows)

    def peaks(self, site_ids: Sequence[str], month: str) -> np.ndarray:
        with self.transaction() as db:
            known = dict(db.execute("SELECT site, import_kw FROM peaks WHERE month = ?", (month,)))
        return np.array([known.get(site, 0.0) for site in site_ids])

    def add_demand(self, site_ids: Sequence[str], demand: Bin) -> None:
        with self.transaction() as db:
            values = (whole_ms(demand.start), roster_id(db, site_ids), blob(demand.mean_kw))
            db.execute("REPLACE INTO demand VALUES (?, ?, ?)", values)

    def demand(self, site_ids: Sequence[str]) -> Iterator[Bin]:
        """The stored history of these sites, whatever the fleet was when it was written."""
        with self.transaction() as db:
            rosters = db.execute("SELECT id, sites FROM rosters WHERE id IN (SELECT roster FROM demand)").fetchall()
            rows = db.execute("SELECT start_ms, roster, mean_kw FROM demand").fetchall()
        places = {roster: pd.Index(json.loads(sites)).get_indexer(pd.Index(site_ids)) for roster, sites in rosters}
        for start_ms, roster, stored in rows:
            stored_kw = unpacked(stored, 2)
            yield Bin(start_ms / 1000, np.where(places[roster] >= 0, stored_kw[:, places[roster]], np.nan))

    def keep_ledgers(
        self,
        site_ids: Sequence[str],
        battery_keys: Sequence[str],
        entries: Iterable[Entry],
        health: Iterable[HealthRow],
        checkpoint: bytes,
    ) -> None:
        """All or nothing, so that what is resumed after a crash is counted once."""
        rows = [(h.site, h.battery, whole_ms(h.time), json.dumps(h.figures), json.dumps(h.state)) for h in health]
        with self.transaction() as db:
            write_entries(db, site_ids, battery_keys, entries)
            db.executemany("REPLACE INTO battery_health VALUES (?, ?, ?, ?, ?)", rows)
            db.execute("REPLACE INTO ledger_checkpoint VALUES (1, ?)", (checkpoint,))

    def ledger_checkpoint(self) -> bytes | None:
        with self.transaction() as db:
            row = db.execute("SELECT arrays FROM ledger_checkpoint").fetchone()
        return None if row is None else row[0]

    def health(self) -> list[HealthRow]:
        with self.transaction() as db:
            rows = db.execute("SELECT * FROM battery_health").fetchall()
        return [HealthRow(site, n, time_ms / 1000, *map(json.loads, texts)) for site, n, time_ms, *texts in rows]

    def add_points(self, points: Iterable[Point]) -> None:
        rows = [(p.time_ms, p.measurement, json.dumps(p.tags), json.dumps(p.known_fields())) for p in points]
        with self.transaction() as db:
            db.executemany("REPLACE INTO points VALUES (?, ?, ?, ?)", rows)

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        with self._turn, self._db:
            yield self._db

    def _open(self) -> None:
        try:
            fcntl.flock(self._lock_file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            mend = "Stop it first, or give this one another state_dir."
            raise InputError(str(self.path.parent), "another vpp is running on this state", mend) from None
        with opening(self.path):
            self._db = sqlite3.connect(self.path, check_same_thread=False)
            (version,) = self._db.execute("PRAGMA user_version").fetchone()
            if version > len(MIGRATIONS):
                raise InputError(str(self.path), "a later version of vpp wrote it", "Run that version, or a newer one.")
            self._db.execute("PRAGMA journal_mode = WAL")
            if 0 < version < len(MIGRATIONS):
                back_up_before_upgrade(self.path.parent, version)
            for number, script in enumerate(MIGRATIONS[version:], start=version + 1):
                self._db.executescript(f"BEGIN; {script}; PRAGMA user_version = {number}; COMMIT;")
