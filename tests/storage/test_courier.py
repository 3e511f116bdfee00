"""What becomes of the backlog under each kind of reply. The wordings are those of each version's source or manual."""

import threading
import time
from contextlib import closing, suppress

import pytest

from tests.support.build import MONDAY
from tests.support.influx_stand_in import STORED, stand_in
from tests.support.servers import PATIENCE_S
from vpp.storage.backlog import Backlog
from vpp.storage.courier import Courier, UnavailableError
from vpp.storage.influx import InfluxWriter
from vpp.storage.losses import Losses
from vpp.storage.request_size import RequestSize
from vpp.storage.target import InfluxTarget

PAGE = "<html><h1>Bad Request</h1>A partial write: unable to parse 'this' dropped=1</html>"
BAD = b"bad"
WRONG_TYPE = "invalid column type for column 'soc', expected iox::column_type::field::integer"


def readings(count, bad=(), start=MONDAY):
    return [
        f"battery,site={'bad' if n in bad else 'home'}-{n} soc=0.5 {round(1000 * start) + n}\n".encode()
        for n in range(count)
    ]


def good(lines):
    return [line for line in lines if BAD not in line]


def bad_numbers(write):
    return [number for number, line in enumerate(write.lines, 1) if BAD in line]


class Route:
    """A backlog of these lines, on its way to a server."""

    def __init__(self, folder, lines):
        self.losses = Losses(lambda *_: None)
        self.backlog = Backlog(folder / "backlog", 10**9, self.losses, lambda *_: None)
        for start in range(0, len(lines), 5000):
            self.backlog.add([line.decode() for line in lines[start : start + 5000]])
        self.backlog.save()
        self.courier = Courier(self.backlog, self.losses, RequestSize(PATIENCE_S))

    @property
    def lost(self):
        return sum(self.losses.points.values())

    def drain(self, server, timeout_s=PATIENCE_S, **target):
        with closing(InfluxWriter(InfluxTarget(server.url, **(target or {"database": "vpp"})), timeout_s)) as writer:
            while self.backlog.points:
                list(self.courier.carry_oldest(writer))
        return self


@pytest.mark.parametrize(
    ("answer", "reason"),
    [
        ((200, "<!doctype html>"), "200 and not 204"),
        ((202, ""), "202 and not 204"),
        ((308, "", ("Location", "/elsewhere?key=hush")), "redirects to '/elsewhere', so"),
        ((400, "Client sent an HTTP request to an HTTPS server.\n"), "HTTPS server"),
        ((400, {"code": "invalid", "message": "Please provide either orgID or org"}), "orgID"),
        ((400, PAGE), "Bad Request"),
        ((400, ""), "400"),
        ((400, "[" * 100_000), "400"),
        ((400, {"error": 1, "data": [2]}), "400"),
        ((400, {"error": "partial write: shard 7 is pending deletion dropped=20"}), "pending deletion"),
        ((401, {"error": "unable to parse authentication credentials"}), "401"),
        ((403, {"code": "forbidden", "message": "insufficient permissions for write"}), "permissions"),
        ((404, {"code": "not found", "message": 'bucket "vpp" not found'}), "not found"),
        ((413, PAGE), "413"),
        ((422, {"error": "Adding a new database would exceed limit of 5 databases"}), "5 databases"),
        ((429, "", ("Retry-After", "soon")), "429"),
        ((500, {"error": "retention policy not found: autogen"}), "autogen"),
        ((500, {"error": "partial write"}), "500"),
        ((500, {"error": "timeout"}), "timeout"),
        ((502, PAGE), "502"),
        (None, "cut"),
    ],
    ids=lambda value: f"{value!s:.40}",
)
def test_points_wait_through_a_reply_that_blames_none_of_them(tmp_path, answer, reason):
    route = Route(tmp_path, lines := readings(20))
    with stand_in(lambda _: answer) as server:
        for _ in range(2):
            with pytest.raises(UnavailableError, match=reason):
                route.drain(server)
        assert (route.backlog.points, route.lost) == (20, 0)
        assert all(write.path.startswith("/write?") for write in server.writes)
        server.answer = lambda _: STORED
        route.drain(server)
    assert server.stored == lines


def test_a_request_that_is_too_large_is_sent_in_parts_even_within_one_file(tmp_path):
    with stand_in(lambda write: (413, PAGE) if len(write.sent) > 2000 else STORED) as server:
        route = Route(tmp_path, lines := readings(12_000)).drain(server)
    assert (server.stored, route.lost, list(tmp_path.glob("backlog/*"))) == (lines, 0, [])
    too_large = [write for write in server.writes if len(write.sent) > 2000]
    assert 0 < len(too_large) < len(server.writes) / 4


def test_a_line_that_is_too_large_by_itself_is_the_only_one_lost(tmp_path):
    lines = readings(30)
    lines[7] = b'plan status="' + BAD * 1000 + b'" 1\n'
    with stand_in(lambda write: (413, "") if len(b"".join(write.lines)) > 2000 else STORED) as server:
        route = Route(tmp_path, lines).drain(server)
    assert (set(server.stored), route.lost) == (set(good(lines)), 1)


def test_an_outage_in_the_middle_of_a_file_loses_and_repeats_nothing(tmp_path):
    def answer(write):
        if len(write.lines) > 10:
            return 413, ""
        return (503, "") if len(server.writes) == 6 else STORED

    route = Route(tmp_path, lines := readings(80))
    with stand_in(answer) as server:
        with pytest.raises(UnavailableError):
            route.drain(server)
        assert route.backlog.points == 80 - len(server.stored) < 80
        route.drain(server)
    assert server.stored == lines


@pytest.mark.parametrize("failure", ["hang", None, (504, PAGE), (500, {"error": "timeout"})], ids=str)
def test_requests_shrink_until_a_slow_link_carries_them(tmp_path, failure):
    over = threading.Event()

    def answer(write):
        if len(write.lines) <= 2000:
            return STORED
        if failure != "hang":
            return failure
        over.wait(PATIENCE_S)
        return None

    route = Route(tmp_path, lines := readings(6000))
    with stand_in(answer) as server:
        with pytest.raises(UnavailableError, match="within 0.3 s" if failure == "hang" else None):
            route.drain(server, timeout_s=0.3 if failure == "hang" else PATIENCE_S)
        over.set()
        route.drain(server)
    assert server.stored == lines


def test_requests_grow_so_that_one_a_second_outruns_10_000_points_a_second(tmp_path):
    with stand_in() as server:
        Route(tmp_path, lines := readings(150_000)).drain(server)
    assert server.stored == lines
    assert len(lines) / len(server.writes) >= 20_000
    assert sum(len(write.sent) for write in server.writes) < len(b"".join(lines)) / 4


def test_requests_grow_again_after_an_outage_and_not_while_they_are_slow():
    size = RequestSize(timeout_s=15)
    for _ in range(20):
        size.after_timeout(size.points)
    smallest = size.points
    for _ in range(20):
        size.after_success(size.points, seconds=8)
    assert size.points == smallest < 500
    for _ in range(20):
        size.after_success(size.points, seconds=1)
    assert size.points >= 20_000


@pytest.mark.parametrize(
    "refusal",
    [
        (415, PAGE),
        (400, "body content is not valid utf8"),
        (400, {"error": "unable to parse '\u001f\ufffd': missing fields"}),
        (400, {"error": "partial write: unable to parse '\u001f\ufffd': missing fields dropped=0"}),
        (500, "unsupported content encoding"),
    ],
    ids=str,
)
def test_where_gzip_is_not_taken_the_points_go_uncompressed(tmp_path, refusal):
    with stand_in(lambda write: refusal if write.compressed else STORED) as server:
        route = Route(tmp_path, lines := readings(6000)).drain(server)
    assert (server.stored, route.lost) == (lines, 0)
    assert [write.compressed for write in server.writes[-2:]] == [False, False]


def test_a_proxy_that_refuses_gzip_without_saying_so_holds_the_points_up_only_briefly(tmp_path):
    route = Route(tmp_path, lines := readings(20))
    with stand_in(lambda write: (403, PAGE) if write.compressed else STORED) as server:
        writer = InfluxWriter(InfluxTarget(server.url, "vpp"))
        for _ in range(3):
            with suppress(UnavailableError):
                list(route.courier.carry_oldest(writer))
    assert (set(server.stored), route.backlog.points) == (set(lines), 0)


def version_2(write):
    message = "\n".join(
        f"unable to parse '{write.lines[n - 1].decode()[:-1]}': bad timestamp" for n in bad_numbers(write)
    )
    return {"code": "invalid", "message": message}


def version_3(write):
    fault = {"error_message": WRONG_TYPE, "line_number": bad_numbers(write)[0], "original_line": "battery,site=bad"}
    return {"error": "parsing failed for write_lp endpoint", "data": fault}


def version_3_with_no_number(_write):
    return {"code": "invalid", "message": f"write buffer error: line protocol parse failed: {WRONG_TYPE}"}


def cloud(write):
    faults = "".join(f"\nerror parsing line {n} (1-based): Invalid measurement" for n in bad_numbers(write)[:2])
    return {"code": "invalid", "message": f"failed to parse line protocol: errors encountered on line(s):{faults}"}


def with_a_wrong_number(_write):
    return {"error": "line protocol parsing error", "data": {"error_message": WRONG_TYPE, "line_number": 1}}


@pytest.mark.parametrize("blame", [version_2, version_3, version_3_with_no_number, cloud, with_a_wrong_number])
def test_the_good_lines_arrive_in_order_where_one_bad_line_stops_a_whole_request(tmp_path, blame):
    def answer(write):
        if write.path.startswith("/api/v3"):
            return 404, "not found"
        return (400, blame(write)) if bad_numbers(write) else STORED

    with stand_in(answer) as server:
        route = Route(tmp_path, lines := readings(40, bad={0, 17, 18, 39})).drain(server)
    assert (server.stored, route.losses.points["refused"]) == (good(lines), 4)


@pytest.mark.parametrize(
    ("target", "blame"), [({"database": "vpp"}, version_3), ({"bucket": "vpp"}, version_3_with_no_number)]
)
def test_version_3_takes_the_good_half_of_a_batch_in_one_more_request(tmp_path, target, blame):
    def answer(write):
        if write.path != "/api/v3/write_lp?db=vpp&precision=millisecond&accept_partial=true":
            return 400, blame(write)
        server.stored += good(write.lines)
        faults = [{"error_message": WRONG_TYPE, "line_number": number} for number in bad_numbers(write)]
        return 400, {"error": "partial write of line protocol occurred", "data": faults}

    with stand_in(answer) as server:
        route = Route(tmp_path, lines := readings(1000, bad=range(0, 1000, 2))).drain(server, **target)
    assert (server.stored, route.lost, len(server.writes)) == (good(lines), 500, 2)


@pytest.mark.parametrize(
    ("status", "message"),
    [
        (422, "failure writing points to database: partial write: field type conflict: input field dropped={}"),
        (422, "partial write: dropped {0} points outside retention policy of duration 24h0m0s dropped={0}"),
        (500, "unexpected error writing points to database: partial write: points beyond retention policy dropped={}"),
        (500, "partial write: points beyond retention policy"),
    ],
)
def test_a_partial_write_is_one_whatever_its_status_and_its_losses_are_counted(tmp_path, status, message):
    def answer(write):
        if not (numbers := bad_numbers(write)):
            return STORED
        server.stored += good(write.lines)
        return status, {"code": "internal error", "message": message.format(len(numbers))}

    with stand_in(answer) as server:
        route = Route(tmp_path, lines := readings(20, bad={3, 4, 11})).drain(server)
    assert (set(server.stored), route.lost) == (set(good(lines)), 3)


def test_the_count_of_lost_points_is_what_a_real_influxdb_did_not_store(influx, tmp_path):
    now = time.time()
    influx.query("CREATE DATABASE vpp WITH DURATION 10d SHARD DURATION 1h")
    times = [now - 7200, now]
    Route(tmp_path, [f"site kw=1 {round(1000 * then)}\n".encode() for then in times]).drain(influx)
    too_old = readings(5, start=now - 20 * 86_400)
    wrong_type = [f'site,n={n} kw="one" {round(1000 * then)}\n'.encode() for then in times for n in range(3)]
    unreadable = [b"battery soc=0.5 99999999999999999999\n"]
    route = Route(tmp_path, [*too_old, *readings(10, start=now), *wrong_type, *unreadable]).drain(influx)
    assert (len(influx.query("SELECT * FROM battery")), len(influx.query("SELECT * FROM site"))) == (10, 2)
    assert route.lost == 5 + 6 + 1


def test_a_real_influxdb_with_a_limit_on_requests_gets_every_point_whole(influx, tmp_path, monkeypatch):
    monkeypatch.setenv("INFLUXDB_HTTP_MAX_BODY_SIZE", "1000")
    influx.stop()
    influx.start()
    lines = [f'plan,site=a\\ "{n} status="two\nlines \\" {n}\n" {n}\n'.encode() for n in range(600)]
    route = Route(tmp_path, lines)
    route.drain(influx)
    assert [row["status"] for row in influx.query("SELECT * FROM plan")] == [f'two\nlines " {n}\n' for n in range(600)]
    assert (route.lost, '" 413 ' in (influx.folder / "log").read_text()) == (0, True)
