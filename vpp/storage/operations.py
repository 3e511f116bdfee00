"""What the API reads from the state store, and what it adds: actions, and each day's earnings."""

import json
import sqlite3
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

from vpp.model.orders import Action
from vpp.storage.point import whole_ms
from vpp.storage.soundness import action_from
from vpp.storage.state import StateStore

Page = tuple[int, list[dict[str, Any]]]  # how many there are in all, and some of them


def add_action(store: StateStore, action: Action) -> None:
    with store.transaction(urgent=True) as db:
        row = (
            whole_ms(action.time),
            action.kind,
            action.until and whole_ms(action.until),
            json.dumps(asdict(action)),
        )
        db.execute("INSERT INTO actions (time_ms, kind, until_ms, action) VALUES (?, ?, ?, ?)", row)


def standing_actions(store: StateStore, now: float) -> list[Action]:
    """In order, from the first that may still hold. Those after it may have ended it."""
    with store.reading("a row of actions") as db:
        rows = db.execute(
            "SELECT kind, action FROM actions WHERE id >= (SELECT min(id) FROM actions WHERE until_ms > ?) "
            "OR id = (SELECT max(id) FROM actions WHERE kind IN ('pause', 'release', 'resume')) ORDER BY id",
            (whole_ms(now),),
        ).fetchall()
        return [action_from(*row) for row in rows]


def actions(store: StateStore, offset: int, limit: int) -> Page:
    return _page(store, "actions", "id", offset, limit, lambda row: asdict(action_from(row["kind"], row["action"])))


def plans(store: StateStore, offset: int, limit: int) -> Page:
    def item(row: sqlite3.Row) -> dict[str, Any]:
        return {"time": row["time_ms"] / 1000} | json.loads(row["summary"])

    return _page(store, "plans", "id", offset, limit, item)


def offers(store: StateStore, awarded: bool, offset: int, limit: int) -> Page:
    def item(row: sqlite3.Row) -> dict[str, Any]:
        return dict(row) | {"time": row["block_start_ms"] / 1000, "end": row["block_end_ms"] / 1000}

    source = "fixed_offers WHERE award_kw > 0" if awarded else "fixed_offers"
    return _page(store, source, "block_start_ms DESC, market", offset, limit, item)


def keep_earnings(store: StateStore, day: str, parts: dict[str, float]) -> None:
    with store.transaction() as db:
        db.execute("REPLACE INTO earnings VALUES (?, ?)", (day, json.dumps(parts)))


def earnings(store: StateStore, day: str) -> dict[str, float]:
    with store.reading("a row of earnings") as db:
        row = db.execute("SELECT parts FROM earnings WHERE day = ?", (day,)).fetchone()
        return {} if row is None else dict(json.loads(row[0]))


def _page(
    store: StateStore, source: str, order: str, offset: int, limit: int, item: Callable[[sqlite3.Row], dict[str, Any]]
) -> Page:
    """The newest first."""
    with store.reading(f"a row of {source.split()[0]}") as db:
        db.row_factory = sqlite3.Row
        (total,) = db.execute(f"SELECT count(*) FROM {source}").fetchone()
        rows = db.execute(f"SELECT * FROM {source} ORDER BY {order} DESC LIMIT ? OFFSET ?", (limit, offset))
        return total, list(map(item, rows))
