"""Stores each version of a site, a tariff and the rates, with the time from which it held."""

import sqlite3
from collections import defaultdict
from collections.abc import Mapping

from vpp.storage.failures import decoding
from vpp.storage.point import whole_ms
from vpp.storage.state import StateStore

Versions = dict[tuple[str, str], list[tuple[float, str]]]  # by kind and name: each time and its JSON, oldest first


def latest_versions(store: StateStore) -> dict[tuple[str, str], str]:
    """Returns the JSON of each term that has not been removed."""
    with store.reading("a row of versions") as db:
        rows = db.execute("SELECT kind, name, value, max(from_ms) FROM versions GROUP BY kind, name").fetchall()
    return {(kind, name): value for kind, name, value, _ in rows if value is not None}


def add_versions(store: StateStore, time: float, changed: Mapping[tuple[str, str], str | None]) -> None:
    """Stores the changed terms, with None for one that was removed. Each follows its last, whatever the clock."""
    insert = """
        INSERT INTO versions SELECT :kind, :name, max(:from_ms, coalesce(max(from_ms) + 1, 0)), :value
        FROM versions WHERE kind = :kind AND name = :name
    """
    rows = [
        {"kind": kind, "name": name, "from_ms": whole_ms(time), "value": value}
        for (kind, name), value in changed.items()
    ]
    with store.transaction() as db:
        db.executemany(insert, rows)


@decoding("a row of versions")
def read_versions(db: sqlite3.Connection) -> Versions:
    """A store that has not been upgraded yet has none."""
    versions: Versions = defaultdict(list)
    if db.execute("SELECT 1 FROM sqlite_master WHERE name = 'versions'").fetchone():
        query = "SELECT kind, name, from_ms, value FROM versions WHERE value IS NOT NULL ORDER BY kind, name, from_ms"
        for kind, name, from_ms, value in db.execute(query):
            versions[kind, name].append((from_ms / 1000, value))
    return dict(versions)
