"""Reads and writes of the state store beside a write that takes long, and beside another program's lock."""

import asyncio
import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import pytest

from tests.support.build import MONDAY
from tests.support.servers import PATIENCE_S, wait_for
from vpp.model.orders import Action
from vpp.series.slots import DAY_S
from vpp.storage import offers, operations, writer
from vpp.storage.point import Point
from vpp.storage.retention import Retention, prune
from vpp.storage.state import StateStore
from vpp.storage.versions import latest_versions
from vpp.trading.book import Offer

PAUSE, OFFER = Action(MONDAY, "ana", "pause"), Offer("reserve", MONDAY, MONDAY + 60, 2, 1)


@pytest.fixture
def store(tmp_path):
    with closing(StateStore(tmp_path)) as opened:
        yield opened


@pytest.fixture
def threads():
    with ThreadPoolExecutor(8) as pool:
        yield pool


@contextmanager
def locked_by_another(store):
    with closing(sqlite3.connect(store.path)) as other:
        other.execute("BEGIN IMMEDIATE")
        yield


def test_every_read_is_answered_while_a_write_is_open(store, threads):
    def read_all():
        return [
            *(store.running(), store.health(), store.held_devices(), store.device_record("home/0")),
            *(store.ledger_checkpoint(), list(store.demand(["home"])), store.peaks(["home"], "2030-01").any()),
            *(latest_versions(store), offers.unsettled_offers(store), offers.scores(store, 5)),
            *(operations.earnings(store, "2030-01-07"), operations.plans(store, 0, 5)[1]),
        ], operations.standing_actions(store, MONDAY)

    operations.add_action(store, PAUSE)
    with store.transaction() as db:
        db.execute("DELETE FROM actions")
        nothing, standing = threads.submit(read_all).result(PATIENCE_S)
    assert (any(nothing), standing) == (False, [PAUSE])


def test_an_action_an_offer_and_an_owners_settings_go_before_the_writes_that_waited_longer(store, threads):
    def count_stored():
        with store.transaction() as db:
            tables = ("actions", "fixed_offers", "devices")
            return [db.execute(f"SELECT count(*) FROM {table}").fetchone()[0] for table in tables]

    with store.transaction():
        routine = threads.submit(count_stored)
        wait_for(lambda: store.writer.waiting == 1)
        threads.submit(operations.add_action, store, PAUSE)
        threads.submit(offers.keep_offers, store, [OFFER])
        threads.submit(store.keep_device_record, "home/0", {"held": True})
        wait_for(lambda: store.writer.waiting == 4)
    assert routine.result(PATIENCE_S) == [1, 1, 1]


def test_an_action_is_stored_in_the_middle_of_a_long_pruning(store, threads):
    def points_left():
        with store.transaction(urgent=True) as db:
            return db.execute("SELECT count(*) FROM points").fetchone()[0]

    def cut_in(statement):
        if statement.startswith("DELETE FROM points") and not urgent:
            urgent.append(threads.submit(points_left))
            wait_for(lambda: store.writer.waiting)

    urgent = []
    store.add_points(Point("fleet", MONDAY + second, {}, {"soc": 0.5}) for second in range(9000))
    with store.transaction() as db:
        db.set_trace_callback(cut_in)
    prune(store, MONDAY + 9 * DAY_S, Retention())
    assert 0 < urgent[0].result(PATIENCE_S) < 9000
    assert points_left() == 0


def test_a_write_waits_for_another_programs_lock_but_a_stop_does_not(store, threads, monkeypatch):
    def begun(action):
        tried = threading.Event()
        with store.writer._turn(urgent=True):
            store.writer._db.set_trace_callback(lambda _: tried.set())
        write = threads.submit(operations.add_action, store, action)
        assert tried.wait(PATIENCE_S)
        return write

    monkeypatch.setattr(writer, "_PATIENCE_S", 10 * PATIENCE_S)
    with locked_by_another(store):
        write = begun(PAUSE)
    write.result(PATIENCE_S)
    with locked_by_another(store):
        write = begun(Action(MONDAY, "ana", "resume"))
        threads.submit(store.close).result(PATIENCE_S)
        with pytest.raises(sqlite3.OperationalError, match="locked"):
            write.result(PATIENCE_S)
    with closing(StateStore(store.path.parent)) as again:
        assert operations.standing_actions(again, MONDAY) == [PAUSE]


async def test_a_stop_ends_a_read_that_would_never_end(store):
    def endless():
        with store.reading("nothing") as db:
            db.set_trace_callback(lambda _: begun.set())
            db.execute("WITH n(i) AS (SELECT 1 UNION ALL SELECT i FROM n) SELECT count(*) FROM n")

    begun = threading.Event()
    read = asyncio.create_task(asyncio.to_thread(endless))
    await asyncio.to_thread(begun.wait)
    store.close()
    with pytest.raises(Exception, match="interrupted"):
        await read
    assert store.damage is None
