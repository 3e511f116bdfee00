import os
import socket
import sqlite3
from contextlib import closing

from tests.support.build import MONDAY
from tests.support.servers import wait_for
from vpp.storage.backlog import Backlog
from vpp.storage.losses import Losses
from vpp.storage.point import Point
from vpp.storage.recorder import BackgroundRecorder
from vpp.storage.retention import Retention
from vpp.storage.state import StateStore
from vpp.storage.target import InfluxTarget

BLOCK = 4096


class Faults(list):
    def __call__(self, kind, _site, _detail):
        self.append(kind)

    def mend(self, _kind):
        pass


def backlog_in(folder, blocks, losses=None, faults=None, **bounds):
    faults = Faults() if faults is None else faults
    return Backlog(folder, blocks * BLOCK, losses or Losses(faults), faults, **bounds)


def waiting(backlog):
    with backlog.oldest(9) as lines:
        return b"".join(lines)


def fill(backlog, *lines):
    for line in lines:
        backlog.add([line])
        backlog.save()
    return backlog


def points(*seconds):
    return [Point("battery", MONDAY + second, {}, {"soc": 0.5}) for second in seconds]


def test_it_outlives_its_process_in_order_and_drops_the_oldest_beyond_its_bound(tmp_path):
    losses = Losses(faults := Faults())
    fill(backlog_in(tmp_path, 3), *"ab")
    backlog = fill(backlog_in(tmp_path, 3, losses), *"cd")
    assert (backlog.points, losses.points["overflow"], faults) == (3, 1, ["influxdb_overflow"])
    assert waiting(backlog_in(tmp_path, 9)) == b"bcd"


def test_points_that_arrive_during_an_overflow_are_not_counted_as_lost(tmp_path):
    losses = Losses(Faults())
    backlog = fill(backlog_in(tmp_path, 4, losses), *"abcd")
    with backlog.oldest(9) as on_their_way:
        fill(backlog, "e")
        backlog.remove(on_their_way)
    assert (on_their_way, waiting(backlog), losses.points["overflow"]) == ([b"a", b"b"], b"de", 1)
    assert len(list(tmp_path.iterdir())) == backlog.points == 2


def test_a_value_that_comes_back_after_another_is_sent_again(tmp_path):
    backlog = backlog_in(tmp_path, 9)
    backlog.add(["offer kw=1 0\n", "offer kw=2 0\n", "offer kw=1 0\n"])
    with backlog.oldest(2) as lines:
        backlog.remove(lines)
    assert waiting(backlog) == b"offer kw=1 0\n"


def test_each_file_is_synced_whole_before_it_is_named_and_its_name_after(tmp_path, monkeypatch):
    folder, synced = tmp_path / "backlog", []

    def note(descriptor):
        status = os.fstat(descriptor)
        synced.append((status.st_ino, status.st_size, len(list(folder.glob("*.lines")))))

    monkeypatch.setattr(os, "fsync", note)
    fill(backlog_in(folder, 9), "a").save()
    (file,) = folder.iterdir()
    in_turn = [(tmp_path, 0), (file, 0), (folder, 1)]
    assert synced == [(path.stat().st_ino, path.stat().st_size, named) for path, named in in_turn]


def test_what_the_disk_refuses_waits_in_memory_within_a_bound_and_is_saved_later(tmp_path):
    folder, faults = tmp_path / "backlog", Faults()
    folder.touch()
    backlog = fill(backlog_in(folder, 9, faults=faults, most_memory_bytes=2 * BLOCK), *"abc")
    assert (waiting(backlog), faults) == (b"bc", ["store_error"] * 3 + ["influxdb_overflow"])
    folder.unlink()
    backlog.save()
    assert waiting(backlog_in(folder, 9)) == b"bc"


def test_a_damaged_batch_is_counted_and_holds_up_no_other(tmp_path):
    losses = Losses(faults := Faults())
    backlog = fill(backlog_in(tmp_path, 9, losses), *"ab")
    min(tmp_path.iterdir()).write_bytes(b"")
    assert (waiting(backlog), backlog.points, losses.points["damaged"], faults) == (b"b", 1, 1, ["influxdb_overflow"])


def test_points_reach_the_disk_while_a_write_hangs_and_the_next_run_sends_them(influx, tmp_path):
    faults = Faults()
    with closing(StateStore(tmp_path)) as store, socket.create_server(("127.0.0.1", 0)) as mute:
        target = InfluxTarget(f"http://127.0.0.1:{mute.getsockname()[1]}", "vpp")
        recorder = BackgroundRecorder(store, target, Retention(), faults, faults.mend)
        recorder.record(points(0))
        with mute.accept()[0]:
            recorder.record(points(1, 2))
            wait_for(lambda: len(list(tmp_path.glob("backlog/*.lines"))) == 2)
            recorder.close(0)
        recorder = BackgroundRecorder(store, InfluxTarget(influx.url, "vpp"), Retention(), faults, faults.mend)
        wait_for(lambda: not recorder.backlog)
        recorder.close(10)
    assert [row["time"] - MONDAY for row in influx.query("SELECT * FROM battery")] == [0, 1, 2]


def test_without_influxdb_points_and_jobs_wait_for_a_full_store_and_a_faulty_job_is_passed_over(tmp_path):
    faults = Faults()
    with closing(StateStore(tmp_path)) as store:
        with store.transaction() as db:
            db.execute("PRAGMA max_page_count = 1")
        recorder = BackgroundRecorder(store, None, Retention(), faults, faults.mend)
        recorder.record(points(*range(1000)))
        recorder.later(lambda: store.add_plan(MONDAY, {"long": "x" * 9000}, []))
        recorder.later(lambda: 1 / 0)
        recorder.later(lambda: store.add_plan(MONDAY + 1, {}, []))
        wait_for(lambda: len(faults) >= 4)
        with store.transaction() as db:
            db.execute("PRAGMA max_page_count = 100000")
        recorder.close(10)
    with closing(sqlite3.connect(store.path)) as db:
        assert db.execute("SELECT count(*) FROM points").fetchone() == (1000,)
        assert [ms / 1000 - MONDAY for (ms,) in db.execute("SELECT time_ms FROM plans ORDER BY id")] == [0, 1]
