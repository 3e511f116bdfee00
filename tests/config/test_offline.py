"""Commands that do not serve ask for no secret that they do not use."""

import json

import pytest

from tests.support.build import BATTERY, MONDAY, write_config
from tests.support.ledger import Run, settled
from tests.support.publisher import publisher
from vpp.cli.backtest import backtest
from vpp.cli.backup import backup
from vpp.cli.check import check
from vpp.cli.plan import plan
from vpp.cli.status import status
from vpp.config.api_client import api_access
from vpp.config.loading import load_offline
from vpp.scenarios.runner import run_scenario
from vpp.series.feeds.once import refresh
from vpp.series.slots import stamp
from vpp_drivers.errors import InputError

CERTIFICATES = {"cert_file": "absent.crt", "key_file": "${NO_KEY}"}
LOGIN = {"user": "${NO_USER}", "password_file": "absent", "ca_file": "absent.crt", **CERTIFICATES}
ON_ITS_OWN_BROKER = {"type": "mqtt", "profile": "victron-gx", "names": {"portal": "a"}, "allow_no_watchdog": True}
SECRETS = {
    "mqtt": {"url": "mqtts://me:${NO_PASSWORD}@127.0.0.1:${NO_PORT}", **LOGIN},
    "influxdb": {"url": "${NO_URL}", "database": "${NO_NAME}", "token_file": "absent"},
    "api": {"listen": "0.0.0.0:8080", "token": "${NO_TOKEN}", "read_token_file": "absent", **CERTIFICATES},
    "alarms": {"webhook": "${NO_HOOK}"},
    "sites": [
        {"id": "home", "batteries": [BATTERY]},
        {
            "id": "far",
            "batteries": [BATTERY],
            "driver": ON_ITS_OWN_BROKER | {"broker": {"url": "mqtts://far", **LOGIN}},
        },
    ],
}


def hourly(header, *cells):
    return "\n".join([header, *(f"{stamp(MONDAY + 3600 * h)},{each}" for h in range(-24, 24) for each in cells)])


@pytest.mark.parametrize("section", SECRETS)
def test_a_check_still_demands_each_secret(tmp_path, section):
    with pytest.raises(InputError, match=section):
        check(write_config(tmp_path, **{section: SECRETS[section]}))


def test_a_backup_and_a_settlement_need_none(tmp_path):
    with Run(write_config(tmp_path, control={"stale_after": "1h"})) as run:
        for at_s in (0, 1800, 3600):
            run.read(at_s, grid_kw=2)
    config = write_config(tmp_path, **SECRETS)
    backup(config, tmp_path / "copy")
    assert (tmp_path / "copy" / "vpp.sqlite").is_file()
    assert [row["site"] for row in settled(config)["participants"]] == ["home", "far"]


def test_a_plan_a_backtest_and_a_scenario_need_none(tmp_path, monkeypatch):
    for setting in ("signal.signal", "gc.set_threshold", "gc.freeze", "vpp.cli.plan.start_log"):
        monkeypatch.setattr(setting, lambda *_: None)  # they would outlast the test
    (tmp_path / "homes.csv").write_text(hourly("time,site,load_kw,pv_kw", "home,1,0", "far,1,0"))
    config = write_config(tmp_path, profiles={"file": "homes.csv"}, **SECRETS)
    plan(config, stamp(MONDAY), tmp_path / "plan")
    backtest(config, start=stamp(MONDAY), end=stamp(MONDAY + 3600), out=tmp_path / "backtest")
    assert {path.parent.name for path in tmp_path.glob("*/summary.json")} == {"plan", "backtest"}
    script = {"start": stamp(MONDAY), "duration": "10s", "expect": [{"name": "calm", "no_alarm": "broker_error"}]}
    (tmp_path / "script.yaml").write_text(json.dumps(script))
    assert run_scenario(config, tmp_path / "script.yaml", True).passed


def test_a_variable_that_the_figures_depend_on_is_still_demanded(tmp_path):
    config = write_config(tmp_path, tariffs={"flat": {"import_price": "${NO_PRICE}", "export_price": 0}}, **SECRETS)
    with pytest.raises(InputError, match=r"tariffs\.flat\.import_price: the environment variable NO_PRICE is not set"):
        load_offline(config)
    with pytest.raises(InputError, match="NO_FOLDER"):
        backup(write_config(tmp_path, state_dir="${NO_FOLDER}"), tmp_path / "copy")


@pytest.mark.parametrize("key", [{"token": "${KEY}"}, {"token_file": "key"}, {"headers": {"X-Key": "${KEY}"}}])
def test_a_feed_without_its_key_gives_what_was_kept_and_is_not_asked(tmp_path, monkeypatch, caplog, key):
    with publisher(lambda _: hourly("time,price", 0.25)) as server:
        price = {"url": f"{server.url}/prices", "unit": "per_kwh", **key}
        config = write_config(tmp_path, tariffs={"flat": {"import_price": price, "export_price": 0}})
        monkeypatch.setenv("KEY", "0123456789")
        (tmp_path / "key").write_text("0123456789")
        refresh(feeds := load_offline(config).feeds, MONDAY)
        feeds[0].keep()
        asked = len(server.requests)

        monkeypatch.delenv("KEY")
        (tmp_path / "key").unlink()
        refresh(feeds := load_offline(config).feeds, MONDAY)
        assert (set(feeds[0].stamped.steps.value), len(server.requests)) == ({0.25}, asked)
    assert f"tariffs.flat.import_price.{next(iter(key))}" in caplog.text


def test_the_status_needs_one_token_and_the_certificate_but_not_its_key(tmp_path):
    (tmp_path / "api.crt").touch()
    api = SECRETS["api"] | {"cert_file": "api.crt", "operators": {"ana": "${NO_ANA}", "ben": "bens-token"}}
    access = api_access(write_config(tmp_path, **SECRETS | {"api": api}), None)
    assert (access.url, access.token) == ("https://127.0.0.1:8080", "bens-token")
    assert access.certificate == tmp_path / "api.crt"


def test_the_status_names_the_missing_token_only_when_the_service_wants_one(tmp_path, monkeypatch, capsys):
    answers = [(200, '{"mode": "paused"}', {}), (401, "{}", {})]
    monkeypatch.delenv("VPP_TOKEN", raising=False)
    with publisher(lambda _: answers.pop(0)) as server:
        api = {"listen": server.url.removeprefix("http://"), "token": "${NO_TOKEN}"}
        config = write_config(tmp_path, **SECRETS | {"api": api})
        status(str(config), as_json=True)
        assert json.loads(capsys.readouterr().out) == {"mode": "paused"}
        with pytest.raises(InputError, match="NO_TOKEN is not set"):
            status(str(config))
