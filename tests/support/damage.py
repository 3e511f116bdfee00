"""Damages a state store that no process has open."""

import sqlite3
from contextlib import closing

PAGE_BYTES = 4096


def zero_page(store, number):
    """Pages count from 1."""
    with store.open("r+b") as file:
        file.seek((number - 1) * PAGE_BYTES)
        file.write(bytes(PAGE_BYTES))


def zero_table(store, table):
    with closing(sqlite3.connect(store)) as db:
        (page,) = db.execute("SELECT rootpage FROM sqlite_master WHERE name = ?", (table,)).fetchone()
    zero_page(store, page)


def flip_bit(store, within, bit=0):
    """Flips a bit of the first of these bytes, wherever the file has them."""
    data = store.read_bytes()
    assert within in data
    store.write_bytes(data.replace(within, bytes([within[0] ^ 1 << bit]) + within[1:]))
