"""A damaged state store is named in one line, with the way to restore it, by whatever reads it."""

import asyncio
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from dataclasses import replace

import httpx
import numpy as np
import pytest

from tests.support.build import BATTERY, MONDAY, vpp, write_config
from tests.support.damage import PAGE_BYTES, flip_bit, zero_page, zero_table
from tests.support.ledger import Run, settled
from tests.support.live import until
from tests.support.parts import surroundings
from tests.support.servers import free_port
from vpp.config.loading import load_settings
from vpp.model.orders import Action
from vpp.scenarios.inline import InlineRecorder
from vpp.service import store_watch
from vpp.service.dispatcher import Dispatcher
from vpp.storage import opening, operations
from vpp.storage.backup import back_up
from vpp.storage.failures import DamagedStoreError
from vpp.storage.state import StateStore
from vpp.web.server import build_app

IMPORTED_KWH = 0.75  # in the recorded hour


@pytest.fixture
def config(tmp_path):
    """Its store has an hour of 200 sites, whose row of the ledger runs over more than one page."""
    sites = [{"id": f"home-{number}", "batteries": [BATTERY]} for number in range(200)]
    broker, control = {"url": f"mqtt://127.0.0.1:{free_port()}"}, {"stale_after": "1h"}
    config = write_config(tmp_path, sites=sites, mqtt=broker, control=control, api={})
    with Run(config) as run:
        for at_s in (0, 1800, 3600):
            run.read(at_s, grid_kw=IMPORTED_KWH)
        operations.add_action(run.store, Action(MONDAY, "ana", "pause"))
        run.store.keep_device_record("home-0/0", {"held": True})
        run.store.keep_running("delivery", {"blocks": [], "called": {"since": {}, "last": {}}})
    with closing(sqlite3.connect(run.store.path)) as db:
        db.execute("VACUUM")  # so that no page is free, and every one matters
    return config


@pytest.fixture
def store(config):
    return config.parent / "state" / "vpp.sqlite"


def started(config):
    settings = load_settings(config)
    around = surroundings(StateStore(settings.state_dir))
    try:
        return Dispatcher(settings, replace(around, recorder=InlineRecorder(around.faults.report)))
    except Exception:
        around.store.close()
        raise


def assert_named(store, attempt):
    with pytest.raises(DamagedStoreError) as refusal:
        attempt()
    line = str(refusal.value)
    assert line.startswith(f"{store}: the state store is damaged")
    assert ("Restore a backup" in line, "room" in line, "\n" in line) == (True, False, False)


def test_whichever_page_is_zeroed_the_store_is_refused_and_left_as_it_is(store):
    sound = store.read_bytes()
    pages = [n // PAGE_BYTES + 1 for n in range(0, len(sound), PAGE_BYTES) if any(sound[n : n + PAGE_BYTES])]
    assert len(pages) > 50
    for page in pages:
        store.write_bytes(sound)
        zero_page(store, page)
        damaged = store.read_bytes()
        assert_named(store, lambda: StateStore(store.parent))
        assert store.read_bytes() == damaged


FLIPS = {
    "json": (b'{"time": ', 0),
    "text": (b'ana"', 7),
    "an action's key": (b'who": ', 0),
    "an action's kind": (b'ause", "reason', 1),
    "an owner's setting": (b'held": true', 1),
    "a column's name": (b"mean_kw BLOB", 1),
    "the checkpoint": (b"NUMPY", 0),
    "a ledger's value": (np.full(4, IMPORTED_KWH, "<f4").tobytes(), 4),
}


def test_a_flipped_bit_is_named_by_a_start_a_backup_and_a_settlement(config, store):
    sound = store.read_bytes()
    for within, bit in FLIPS.values():
        store.write_bytes(sound)
        flip_bit(store, within, bit)
        assert_named(store, lambda: StateStore(store.parent))
        assert_named(store, lambda: back_up(store.parent, config.parent / "copy"))
        assert_named(store, lambda: settled(config))


@pytest.mark.parametrize("key", [b'blocks": ', b'residue": '])
async def test_sound_json_with_a_garbled_key_is_named_by_the_start_that_needs_it(config, store, key):
    flip_bit(store, key)
    assert_named(store, lambda: started(config))


def test_a_garbled_header_is_not_taken_for_a_lack_of_permission(store):
    flip_bit(store, b"\x02\x02\x00@  ", 4)
    assert_named(store, lambda: StateStore(store.parent))


def test_a_ledger_row_that_another_program_corrects_is_no_damage(config, store):
    with closing(sqlite3.connect(store)) as db, db:
        db.execute("UPDATE ledger SET batteries = zeroblob(length(batteries))")
    StateStore(store.parent).close()


def test_a_store_that_is_cut_to_nothing_is_refused_and_keeps_its_log(config, store):
    store.write_bytes(b"")
    (log := store.with_name("vpp.sqlite-wal")).write_bytes(b"the last writes")
    assert_named(store, lambda: StateStore(store.parent))
    assert_named(store, lambda: back_up(store.parent, config.parent / "copy"))
    assert_named(store, lambda: settled(config))
    assert log.read_bytes() == b"the last writes"


def test_the_service_exits_2_with_one_line(config, store):
    zero_table(store, "battery_health")
    result = vpp("run", config, timeout=120)
    (line,) = result.stderr.splitlines()
    assert (result.returncode, "vpp.sqlite: the state store is damaged" in line) == (2, True)


_KILLED_WHILE_IT_MAKES_TABLES = """
import os, pathlib, sqlite3, sys
from vpp.storage.state import StateStore

def connect(*arguments, real=sqlite3.connect, **options):
    db = real(*arguments, **options)
    db.set_trace_callback(lambda statement: "CREATE TABLE awards" in statement and os._exit(9))
    return db

sqlite3.connect = connect
StateStore(pathlib.Path(sys.argv[1]))
"""


def test_a_first_start_that_is_killed_leaves_no_store_to_refuse(tmp_path):
    killed = subprocess.run([sys.executable, "-c", _KILLED_WHILE_IT_MAKES_TABLES, tmp_path], check=False)
    assert (killed.returncode, (tmp_path / "vpp.sqlite").exists()) == (9, False)
    with closing(StateStore(tmp_path)) as store:
        assert store.next_epoch(7) == 7


def test_a_new_store_takes_nothing_from_the_log_of_one_that_was_moved_away(tmp_path):
    with closing(StateStore(tmp_path / "old")) as old:
        operations.add_action(old, Action(MONDAY, "ana", "pause"))
        (tmp_path / "new").mkdir()
        shutil.copy(tmp_path / "old" / "vpp.sqlite-wal", tmp_path / "new")
    with closing(StateStore(tmp_path / "new")) as new:
        assert operations.actions(new, 0, 9) == (0, [])


async def test_a_large_store_is_checked_after_the_start_and_its_damage_is_an_alarm(config, store, monkeypatch):
    monkeypatch.setattr(opening, "CHECKED_AT_START_BYTES", 0)
    monkeypatch.setattr(store_watch, "_CHECK_AFTER_S", 0)
    zero_table(store, "plans")
    service = started(config)
    with closing(service.store):
        next(part for part in service.parts if isinstance(part, store_watch.StoreWatch)).start()
        await until(lambda: service.store.damage)
        service.clock.now += 3600
        service.control_step()
        assert "Restore a backup" in service.parts.alarms.active["damaged_store"].detail


async def test_damage_that_a_read_or_a_write_meets_asks_for_a_backup_and_not_for_room(config, store, monkeypatch):
    monkeypatch.setattr(opening, "CHECKED_AT_START_BYTES", 0)
    zero_table(store, "plans")
    service = started(config)
    with closing(service.store):
        transport = httpx.ASGITransport(build_app(service))
        async with httpx.AsyncClient(transport=transport, base_url="http://127.0.0.1") as client:
            reply = await client.get("/api/plans")
        await asyncio.to_thread(service.recorder.later, lambda: service.store.add_plan(MONDAY, {}, []))
        service.control_step()
    assert (reply.status_code, "Restore a backup" in reply.json()["detail"]) == (503, True)
    assert service.parts.alarms.active.keys() & {"damaged_store", "failing_store"} == {"damaged_store"}
