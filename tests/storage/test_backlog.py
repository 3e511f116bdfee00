import socket
import sqlite3
from contextlib import closing

from tests.support.build import MONDAY
from tests.support.servers import wait_for
from vpp.storage.backlog import Backlog
from vpp.storage.point import Point
from vpp.storage.recorder import BackgroundRecorder
from vpp.storage.retention import Retention
from vpp.storage.state import StateStore
from vpp.storage.target import InfluxTarget

BLOCK = 4096


class Faults(list):
    def __call__(self, kind, _site, _detail):
        self.append(kind)


def fill(backlog, *lines):
    for line in lines:
        backlog.add([line])
        backlog.save()
    return backlog


def points(*seconds):
    return [Point("battery", MONDAY + second, {}, {"soc": 0.5}) for second in seconds]


def test_it_outlives_its_process_in_order_and_drops_the_oldest_beyond_its_bound(tmp_path):
    faults = Faults()
    fill(Backlog(tmp_path, 3 * BLOCK, faults), *"ab")
    backlog = fill(Backlog(tmp_path, 3 * BLOCK, faults), "c")
    on_their_way, lines = backlog.oldest(2)
    fill(backlog, "d")
    backlog.remove(on_their_way)
    assert (lines, backlog.oldest(9)[1], backlog.points, faults) == (b"ab", b"cd", 2, ["influxdb_overflow"])
    assert len(list(tmp_path.iterdir())) == 2


def test_what_the_disk_refuses_waits_in_memory_within_a_bound_and_is_saved_later(tmp_path):
    folder, faults = tmp_path / "backlog", Faults()
    folder.touch()
    backlog = fill(Backlog(folder, 9 * BLOCK, faults, most_memory_bytes=2 * BLOCK), *"abc")
    assert (backlog.oldest(9)[1], faults) == (b"bc", ["store_error"] * 3 + ["influxdb_overflow"])
    folder.unlink()
    backlog.save()
    assert Backlog(folder, 9 * BLOCK, faults).oldest(9)[1] == b"bc"


def test_a_batch_that_a_power_cut_damaged_is_reported_and_holds_up_no_other(tmp_path):
    faults = Faults()
    backlog = fill(Backlog(tmp_path, 9 * BLOCK, faults), *"ab")
    min(tmp_path.iterdir()).write_bytes(b"")
    assert (backlog.oldest(9)[1], backlog.points, faults) == (b"b", 1, ["influxdb_overflow"])


def test_points_reach_the_disk_while_a_write_hangs_and_the_next_run_sends_them(influx, tmp_path):
    with closing(StateStore(tmp_path)) as store, socket.create_server(("127.0.0.1", 0)) as mute:
        target = InfluxTarget(f"http://127.0.0.1:{mute.getsockname()[1]}", "vpp")
        recorder = BackgroundRecorder(store, target, Retention(), Faults())
        recorder.record(points(0))
        with mute.accept()[0]:
            recorder.record(points(1, 2))
            wait_for(lambda: len(list(tmp_path.glob("backlog/*.lines"))) == 2)
            recorder.close(0)
        recorder = BackgroundRecorder(store, InfluxTarget(influx.url, "vpp"), Retention(), Faults())
        wait_for(lambda: not recorder.backlog)
        recorder.close(10)
    assert [row["time"] - MONDAY for row in influx.query("SELECT * FROM battery")] == [0, 1, 2]


def test_without_influxdb_points_and_jobs_wait_for_a_full_store_and_a_faulty_job_is_passed_over(tmp_path):
    faults = Faults()
    with closing(StateStore(tmp_path)) as store:
        with store.transaction() as db:
            db.execute("PRAGMA max_page_count = 1")
        recorder = BackgroundRecorder(store, None, Retention(), faults)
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
