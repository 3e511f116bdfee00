"""Who may read and act, against one real daemon with tokens and one with none."""

import re
import time
from contextlib import contextmanager

import pytest

from tests.support.api import OPERATE, READ, Api
from tests.support.build import BATTERY, settings, write_config
from tests.support.live import daemon
from tests.support.servers import free_port, wait_for
from vpp.series.slots import stamp
from vpp_drivers.errors import InputError

SECRET = "hush-hush-hush"


@contextmanager
def served(folder, open):
    driver = {"type": "modbus", "profile": "sunspec-704", "host": "127.0.0.1", "port": free_port()}
    nowhere = f"127.0.0.1:{free_port()}"
    with Api(open) as api:
        config = write_config(
            folder,
            api=api.keys,
            sites=[{"id": "home", "driver": driver, "batteries": [BATTERY]}, {"id": "far", "batteries": [BATTERY]}],
            mqtt={"url": f"mqtt://{nowhere}", "user": "vpp", "password": SECRET},
            influxdb={"url": f"http://{nowhere}", "database": "vpp", "user": "vpp", "password": SECRET},
            alarms={"webhook": f"http://{nowhere}/{SECRET}"},
            control={"period": "250ms"},
        )
        with daemon(config) as api.daemon:
            wait_for(api.answers)
            yield api


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    with served(tmp_path_factory.mktemp("guarded"), open=False) as api:
        yield api


@pytest.fixture(scope="module")
def unguarded(tmp_path_factory):
    with served(tmp_path_factory.mktemp("unguarded"), open=True) as api:
        yield api


def routes(api, method):
    """From the daemon's own OpenAPI document, so that a new route cannot be forgotten."""
    for path, methods in api.get("/openapi.json").json()["paths"].items():
        if method in methods:
            choices = [p["schema"].get("enum") for p in methods[method].get("parameters", []) if p["in"] == "path"]
            yield from (re.sub(r"{\w+}", value, path) for value in (choices and choices[0]) or ["home"])


def bearer(token):
    return {"Authorization": f"Bearer {token}" if token else ""}


def test_every_action_is_refused_without_the_operate_token(guarded):
    paths, body = list(routes(guarded, "post")), {"until": stamp(time.time() + 60), "battery_kw": 1}
    assert {"/api/actions/release", "/api/sites/home/override", "/api/awards"} < set(paths)
    for token, status in ((None, 401), ("wrong", 401), (OPERATE[:-1], 401), (READ, 403)):
        assert {guarded.post(path, json=body, headers=bearer(token)).status_code for path in paths} == {status}
    assert (guarded.read("actions")["total"], guarded.read("status")["mode"]) == (0, "running")


def test_only_health_is_read_without_a_token_and_no_reply_or_log_holds_a_secret(guarded):
    wait_for(lambda: {"broker_error", "failing_store"} <= set(guarded.alarms) and "webhook" in guarded.daemon.log)
    paths = [path for path in routes(guarded, "get") if path.startswith(("/api", "/metrics", "/healthz", "/readyz"))]
    open_paths = {path for path in paths if guarded.get(path, headers=bearer(None)).status_code != 401}
    assert open_paths == {"/healthz", "/readyz"}
    replies = {path: guarded.get(path, headers=bearer(READ)) for path in paths}
    assert {path for path, reply in replies.items() if not reply.is_success} == {"/readyz", "/api/statements"}
    assert "the broker is away" in replies["/readyz"].json()["faults"]
    everything = guarded.daemon.log + "".join(reply.text for reply in replies.values())
    assert [secret for secret in (SECRET, OPERATE, READ) if secret in everything] == []


def test_another_web_page_can_neither_act_nor_read_by_rebinding_its_name(unguarded):
    for headers in ({"Origin": "https://evil.example"}, {"Origin": "null"}, {"Sec-Fetch-Site": "same-site"}):
        assert unguarded.post("/api/actions/release", headers=headers).status_code == 403
    rebound = {"Host": "evil.example", "Origin": "http://evil.example", "Sec-Fetch-Site": "same-origin"}
    assert unguarded.post("/api/actions/release", headers=rebound).status_code == 421
    assert unguarded.get("/api/status", headers=rebound).status_code == 421
    assert unguarded.get("/api/actions/release").status_code == 405
    assert unguarded.read("status")["mode"] == "running"
    own = {"Origin": str(unguarded.base_url).rstrip("/")}
    assert unguarded.post("/api/actions/replan", headers=own).json()["who"] == "local"


@pytest.mark.parametrize(
    ("path", "body", "status", "message"),
    [
        ("sites/home/override", {"battery_kw": 5000, "for_s": 60}, 422, "from -5 to 5"),
        ("sites/home/override", {"battery_kw": "NaN", "for_s": 60}, 422, "finite"),
        ("sites/home/override", {"battery_kw": 1, "until": "2030-01-01T00:00"}, 422, "timezone"),
        ("sites/home/opt-out", {"for_s": -60}, 422, "in the future"),
        ("sites/nobody/opt-out", {"for_s": 60}, 404, "no such site"),
        ("actions/floors", {"min_soc": 80, "for_s": 60}, 422, "min_soc"),
        ("actions/pause", {"reason": "x" * 70_000}, 413, "65536 bytes"),
        ("awards", {"market": "reserve", "time": "2030-01-01T00:00Z", "award_kw": 1}, 422, "reserve"),
    ],
)
def test_a_wrong_action_is_refused_with_its_reason_and_changes_nothing(unguarded, path, body, status, message):
    before, body = unguarded.read("actions")["total"], dict(body)
    if "for_s" in body:
        body["until"] = stamp(time.time() + body.pop("for_s"))
    reply = unguarded.post(f"/api/{path}", json=body)
    assert (reply.status_code, unguarded.read("actions")["total"]) == (status, before)
    assert message in reply.json()["detail"]


def test_a_flood_of_requests_is_slowed_and_then_served_again(tmp_path):
    with served(tmp_path, open=True) as api:
        assert any(api.get("/healthz").status_code == 429 for _ in range(2000))
        wait_for(api.answers)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"listen": "0.0.0.0:8080"}, "off loopback needs a token"),
        ({"listen": "192.0.2.1:8080", "token": "short"}, "too short"),
        ({"token": OPERATE, "read_token": OPERATE}, "same as another"),
        ({"listen": "8080"}, "not a host and a port"),
    ],
)
def test_an_api_that_would_be_unsafe_is_refused(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        settings(tmp_path, api=keys)
