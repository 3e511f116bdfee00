"""Reads the state store with SQLite, as docs/records.md tells users that they may."""

import sqlite3
from contextlib import closing


def rows(state_dir, query):
    with closing(sqlite3.connect(f"{(state_dir / 'vpp.sqlite').as_uri()}?mode=ro", uri=True)) as db:
        return db.execute(query).fetchall()


def columns(state_dir):
    """Returns the names of each table's columns."""
    tables = [name for (name,) in rows(state_dir, "SELECT name FROM sqlite_schema WHERE type = 'table'")]
    return {table: [column[1] for column in rows(state_dir, f"PRAGMA table_info({table})")] for table in tables}


def contents(state_dir, columns_by_table):
    """Returns each table's rows, in these columns alone. If a migration moves a table, read its new place here."""
    return {
        table: set(rows(state_dir, f"SELECT {', '.join(names)} FROM {table}"))
        for table, names in columns_by_table.items()
    }
