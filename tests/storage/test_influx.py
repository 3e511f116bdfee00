import threading
from contextlib import closing, contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest

from tests.support.build import MONDAY
from vpp.storage.influx import InfluxWriter, RejectedError, UnavailableError
from vpp.storage.lines import lines_of
from vpp.storage.point import Point
from vpp.storage.target import InfluxTarget


def point(seconds=0.0, site="a", **fields):
    return Point("battery", MONDAY + seconds, {"site": site}, fields or {"soc": 0.5})


def lines(*points):
    return "".join(lines_of(points)).encode()


def test_texts_extreme_numbers_and_names_that_no_escape_can_keep_are_all_stored(influx):
    fields = {"status": 'a "b" \\\nc\\', "tiny": 1e-300, "huge": -1e300, "flag": True, "single": np.float32(0.5)}
    with closing(InfluxWriter(InfluxTarget(influx.url, database="vpp"))) as writer:
        writer.write(lines(Point("feed", MONDAY, {"feed": "x\ny\\", "empty": ""}, fields | {"endless": np.inf})))
    assert influx.query("SELECT * FROM feed") == [{"time": MONDAY, "feed": "x_y_", **fields}]


def test_the_database_is_created_and_awkward_names_and_numbers_come_back_whole(influx):
    site, database = 'Müller, "Nord" = 1', 'my "db"'
    with closing(InfluxWriter(InfluxTarget(influx.url, database=database))) as writer:
        writer.write(
            lines(point(0.25, site, soc=1, battery_kw=float("nan")), point(1, site, soc=0.5), point(2, soc=None))
        )
    rows = influx.query("SELECT * FROM battery", database)
    assert rows == [{"time": MONDAY + 0.25, "site": site, "soc": 1}, {"time": MONDAY + 1, "site": site, "soc": 0.5}]


def test_a_refused_point_is_told_from_a_server_that_is_away(influx):
    with closing(InfluxWriter(InfluxTarget(influx.url, database="vpp"))) as writer:
        writer.write(lines(point()))
        with pytest.raises(RejectedError, match="type conflict"):
            writer.write(lines(point(1, soc="full")))
        influx.stop()
        with pytest.raises(UnavailableError):
            writer.write(lines(point(2)))


def test_it_logs_in_to_version_1(influx):
    influx.query("CREATE USER me WITH PASSWORD 'hush' WITH ALL PRIVILEGES")
    influx.stop()
    influx.auth = True
    influx.start()
    with pytest.raises(UnavailableError, match="401"):
        InfluxWriter(InfluxTarget(influx.url, database="vpp", user="me", password="wrong")).write(lines(point()))
    InfluxWriter(InfluxTarget(influx.url, database="vpp", user="me", password="hush")).write(lines(point()))
    assert len(influx.query("SELECT * FROM battery", u="me", p="hush")) == 1


@contextmanager
def recording_server(status, headers=()):
    """Stands in for versions 2 and 3, for which Debian has no package."""
    requests = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            requests.append(
                (self.path, self.headers["Authorization"], self.rfile.read(int(self.headers["Content-Length"])))
            )
            self.send_response(status)
            for header in headers:
                self.send_header(*header)
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}", requests
        server.shutdown()


@pytest.mark.parametrize(
    ("target", "path"),
    [
        ({"bucket": "b", "org": "o"}, "/api/v2/write?bucket=b&org=o&precision=ms"),
        ({"database": "d"}, "/write?db=d&precision=ms"),
    ],
)
def test_versions_2_and_3_get_the_documented_request(target, path):
    with recording_server(204) as (url, requests):
        InfluxWriter(InfluxTarget(url, token="hush", **target)).write(lines(point()))
    assert requests == [(path, "Token hush", b"battery,site=a soc=0.5 1893974400000\n")]


def test_retry_after_is_passed_on():
    with recording_server(429, [("Retry-After", "7")]) as (url, _), pytest.raises(UnavailableError) as caught:
        InfluxWriter(InfluxTarget(url, database="d")).write(lines(point()))
    assert caught.value.retry_after_s == 7
