import ssl
import subprocess
import time
from contextlib import closing
from email.utils import formatdate

import numpy as np
import pytest

from tests.support.build import MONDAY, settings
from tests.support.influx_stand_in import stand_in
from vpp.storage.influx import InfluxWriter
from vpp.storage.lines import lines_of
from vpp.storage.point import Point
from vpp.storage.replies import WriteOutcome
from vpp.storage.target import InfluxTarget
from vpp_drivers.errors import InputError


def point(seconds=0.0, site="a", **fields):
    return Point("battery", MONDAY + seconds, {"site": site}, fields or {"soc": 0.5})


def lines(*points):
    return [line.encode() for line in lines_of(points)]


def write_one(target):
    with closing(InfluxWriter(target)) as writer:
        return writer.write(lines(point()))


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
        reply = writer.write(lines(point(1, soc="full"), point(2)))
        assert (reply.outcome, reply.dropped, "type conflict" in reply.reason) == (WriteOutcome.STORED, 1, True)
        influx.stop()
        reply = writer.write(lines(point(3)))
        assert (reply.outcome, "cannot be reached" in reply.reason) == (WriteOutcome.REFUSED, True)


def test_it_logs_in_to_version_1(influx):
    influx.query("CREATE USER me WITH PASSWORD 'hush' WITH ALL PRIVILEGES")
    influx.stop()
    influx.auth = True
    influx.start()
    assert "401" in write_one(InfluxTarget(influx.url, database="vpp", user="me", password="wrong")).reason
    write_one(InfluxTarget(influx.url, database="vpp", user="me", password="hush"))
    assert len(influx.query("SELECT * FROM battery", u="me", p="hush")) == 1


@pytest.mark.parametrize(
    ("target", "path"),
    [
        ({"bucket": "b", "org": "o"}, "/api/v2/write?bucket=b&org=o&precision=ms"),
        ({"bucket": "b"}, "/api/v2/write?bucket=b&precision=ms"),
        ({"database": "d"}, "/write?db=d&precision=ms"),
    ],
)
def test_versions_2_and_3_get_the_documented_request(target, path):
    with stand_in() as server:
        write_one(InfluxTarget(server.url, token="hush", **target))
    (write,) = server.writes
    assert (write.path, write.headers["Authorization"], write.compressed) == (path, "Token hush", True)
    assert write.lines == [b"battery,site=a soc=0.5 1893974400000\n"]


def test_a_token_that_the_server_quotes_is_not_passed_on():
    with stand_in(lambda write: (401, {"error": f"bad {write.headers['Authorization']}"})) as server:
        assert write_one(InfluxTarget(server.url, database="d", token="hush")).reason.endswith("bad Token (secret)")


def test_retry_after_is_passed_on_in_seconds_or_as_a_date():
    with stand_in(lambda _: (429, "", ("Retry-After", "7"))) as server:
        assert write_one(InfluxTarget(server.url, database="d")).retry_after_s == 7
        server.answer = lambda _: (503, "", ("Retry-After", formatdate(time.time() + 3600, usegmt=True)))
        assert 3000 < write_one(InfluxTarget(server.url, database="d")).retry_after_s <= 3600


def test_a_private_authority_is_trusted_by_ca_file_and_else_the_certificate_is_named(tmp_path):
    certificate, key = tmp_path / "ca.pem", tmp_path / "key.pem"
    request = "req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    subprocess.run(["openssl", *request.split(), "-out", certificate, "-keyout", key], check=True, capture_output=True)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(certificate, key)
    certificate.write_bytes("# Müller's own\n".encode() + certificate.read_bytes())
    with stand_in(tls=tls) as server:
        keys = {"url": server.url, "database": "vpp"}
        reason = write_one(settings(tmp_path, influxdb=keys).influx).reason
        assert ("certificate verify failed" in reason, "influxdb.ca_file" in reason) == (True, True)
        write_one(settings(tmp_path, influxdb=keys | {"ca_file": "ca.pem"}).influx)
    assert server.stored == lines(point())


@pytest.mark.parametrize(
    ("scheme", "name", "content", "problem"),
    [
        ("http", "ca.pem", b"", "not encrypted"),
        ("https", "other.pem", b"", "there is no file"),
        ("https", "ca.pem", b"", "no certificate"),
        ("https", "ca.pem", b"\xff\x00 words", "no certificate"),
    ],
)
def test_a_ca_file_that_cannot_be_used_is_refused(tmp_path, scheme, name, content, problem):
    (tmp_path / "ca.pem").write_bytes(content)
    with pytest.raises(InputError, match=f"influxdb.ca_file.*{problem}"):
        settings(tmp_path, influxdb={"url": f"{scheme}://127.0.0.1:8086", "database": "vpp", "ca_file": name})
