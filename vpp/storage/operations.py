"""What the API reads from the state store, and what it adds: actions, and each day's earnings."""

import json
from dataclasses import asdict
from typing import Any

from vpp.model.orders import Action
from vpp.storage.point import whole_ms
from vpp.storage.state import StateStore

Page = tuple[int, list[dict[str, Any]]]  # how many there are in all, and some of them


def add_action(store: StateStore, action: Action) -> None:
    with store.transaction() as db:
        row = (
            whole_ms(action.time),
            action.kind,
            action.until and whole_ms(action.until),
            json.dumps(asdict(action)),
        )
        db.execute("INSERT INTO actions (time_ms, kind, until_ms, action) VALUES (?, ?, ?, ?)", row)


def standing_actions(store: StateStore, now: float) -> list[Action]:
    """In order, from the first that may still hold. Those after it may have ended it."""
    with store.transaction() as db:
        rows = db.execute(
            "SELECT action FROM actions WHERE id >= (SELECT min(id) FROM actions WHERE until_ms > ?) "
            "OR id = (SELECT max(id) FROM actions WHERE kind IN ('pause', 'release', 'resume')) ORDER BY id",
            (whole_ms(now),),
        ).fetchall()
    return [Action(**(fields | {"sites": tuple(fields["sites"])})) for fields in (json.loads(text) for (text,) in rows)]


def actions(store: StateStore, offset: int, limit: int) -> Page:
    total, rows = _page(store, "action", "actions", "id", offset, limit)
    return total, [json.loads(row["action"]) for row in rows]


def plans(store: StateStore, offset: int, limit: int) -> Page:
    total, rows = _page(store, "time_ms, summary", "plans", "id", offset, limit)
    return total, [{"time": row["time_ms"] / 1000} | json.loads(row["summary"]) for row in rows]


def offers(store: StateStore, awarded: bool, offset: int, limit: int) -> Page:
    source = "fixed_offers WHERE award_kw > 0" if awarded else "fixed_offers"
    total, rows = _page(store, "*", source, "block_start_ms DESC, market", offset, limit)
    return total, [row | {"time": row["block_start_ms"] / 1000, "end": row["block_end_ms"] / 1000} for row in rows]


def keep_earnings(store: StateStore, day: str, parts: dict[str, float]) -> None:
    with store.transaction() as db:
        db.execute("REPLACE INTO earnings VALUES (?, ?)", (day, json.dumps(parts)))


def earnings(store: StateStore, day: str) -> dict[str, float]:
    with store.transaction() as db:
        row = db.execute("SELECT parts FROM earnings WHERE day = ?", (day,)).fetchone()
    return {} if row is None else json.loads(row[0])


def _page(store: StateStore, columns: str, source: str, order: str, offset: int, limit: int) -> Page:
    """The newest first."""
    with store.transaction() as db:
        (total,) = db.execute(f"SELECT count(*) FROM {source}").fetchone()
        cursor = db.execute(f"SELECT {columns} FROM {source} ORDER BY {order} DESC LIMIT ? OFFSET ?", (limit, offset))
        return total, [dict(zip((column[0] for column in cursor.description), row, strict=True)) for row in cursor]
