"""The service carries on from a release's stored data: what it works out next rests on what the release knew.

The expected values follow from the readings and prices of fleet.py.
"""

import json
from types import SimpleNamespace

import pytest

from tests.promises import fleet, inverter, restart, store
from tests.promises.stage import DAY_S, NOON, stamp
from tests.promises.tour import START

LOAD_AFTER_RESTART_KW = {"a": 0.6, "b": 9.0}
TOMORROWS_EXTRA_KW = 1.0
IMPORT_FEED = {"a": "topic", "b": "url"}


@pytest.fixture(scope="module")
def carried_on(release, tmp_path_factory):
    """Lets the inverter go, runs on for some minutes, and then plans at noon of the next day.

    Gives the service's surroundings, and what was there to be seen on the way.
    """
    with restart.restarted(release, tmp_path_factory.mktemp("carried-on")) as service:
        stage = service.stage
        assert stage.now < NOON + 120, "the recording must end before the readings that follow it"
        settings = _let_go_of_inverter(stage, service.bench)
        peaks_kw = _run_on(stage)
        _run_tomorrow(stage)
        stage.await_records(service.influx)
        yield SimpleNamespace(**vars(service), settings=settings, peaks_kw=peaks_kw)


def _let_go_of_inverter(stage, bench):
    stage.act("sites/d/opt-out", until=stamp(NOON + 2 * DAY_S))
    stage.until(lambda: not _device_record(stage)["held"], "the inverter's release")
    return inverter.settings_of(bench)


def _device_record(stage):
    ((text,),) = store.rows(stage.state_dir, "SELECT record FROM devices")
    return json.loads(text)


def _run_on(stage):
    """Returns each site's peak, once site b has set a new one."""

    def peaks_kw():
        return dict(store.rows(stage.state_dir, "SELECT site, import_kw FROM peaks"))

    for now in range(int(NOON) + 120, int(NOON) + 211, 30):
        stage.report(float(now), fleet.readings(now, LOAD_AFTER_RESTART_KW))
    stage.until(lambda: peaks_kw()["b"] > 2 * fleet.LOAD_KW["b"], "a new peak of site b")
    return peaks_kw()


def _run_tomorrow(stage):
    stage.act("actions/resume")
    load_kw = {site: kw + TOMORROWS_EXTRA_KW for site, kw in fleet.LOAD_KW.items()}
    for seconds in (-180, -150, -120, -90, 15):
        now = NOON + DAY_S + seconds
        stage.report(now, fleet.readings(now, load_kw))
        if seconds == -180:
            stage.replan()


def _statement(stage, site, start):
    """Returns a site's statement of one minute."""
    (row,) = stage.read("statements", site=site, **{"from": stamp(start), "to": stamp(start + 60)})["items"]
    return {name: float(row[name]) for name in ("imported_kwh", "import_cost")}


def test_commands_outrank_those_of_the_release_though_its_clock_was_fast(release, carried_on):
    released_epoch = release.values("service")["epoch"]
    commands = carried_on.stage.messages("vpp/site/a/command")
    assert commands[0]["epoch"] > released_epoch > carried_on.stage.now


@pytest.mark.parametrize("site", IMPORT_FEED)
@pytest.mark.parametrize(
    ("start", "day"),
    [(NOON - DAY_S - 600, 0), (NOON - 120, 1), (NOON + 60, 1), (NOON + DAY_S - 180, 2)],
    ids=["yesterday", "today", "the minute of the kill", "tomorrow"],
)
def test_statements_have_the_ledgers_energy_at_the_cached_prices(carried_on, site, start, day):
    net_kwh = (fleet.LOAD_KW[site] - fleet.EXPORTING_KW) / 60
    statement = _statement(carried_on.stage, site, start)
    assert statement["imported_kwh"] == pytest.approx(net_kwh, abs=0.0006)
    assert statement["import_cost"] == pytest.approx(net_kwh * fleet.FEED_PRICES[IMPORT_FEED[site]][day], abs=0.006)


@pytest.mark.parametrize(
    ("tariff", "price", "feed"),
    [
        ("pushed", "import_price", "topic"),
        ("pushed", "export_price", "watched"),
        ("fetched", "import_price", "url"),
        ("fetched", "export_price", "awattar"),
    ],
)
def test_the_next_day_is_planned_at_each_feeds_cached_price(carried_on, tariff, price, feed):
    assert carried_on.stage.read("timeline")[price][tariff][-1] == fleet.FEED_PRICES[feed][-1]


def test_a_batterys_health_counts_from_the_releases_first_reading(carried_on):
    query = "SELECT * FROM battery_health WHERE site = 'b' ORDER BY time DESC LIMIT 1"
    (health,) = carried_on.influx.query(query)
    age_s = health["time"] - START
    assert health["time"] > NOON + DAY_S / 2
    assert health["age_days"] == pytest.approx(age_s / DAY_S)
    assert health["throughput_kwh"] == pytest.approx((fleet.CHARGING_KW + fleet.DISCHARGING_KW) * age_s / 3600)


def test_the_months_peaks_rise_from_the_stored_ones(carried_on):
    stored = {site: kw for site, _, kw in carried_on.rows["peaks"]}
    assert stored["a"] > fleet.readings(NOON, LOAD_AFTER_RESTART_KW)["a"]["grid_kw"]
    assert carried_on.peaks_kw["a"] == pytest.approx(stored["a"])
    assert carried_on.peaks_kw["b"] == pytest.approx(LOAD_AFTER_RESTART_KW["b"])


def test_a_forecast_is_judged_against_the_load_that_the_release_measured(carried_on):
    (error,) = carried_on.influx.query("SELECT yesterday_load_kw FROM forecast_error WHERE lead = '0h'")
    assert error["yesterday_load_kw"] == pytest.approx(TOMORROWS_EXTRA_KW, abs=0.01)


def test_an_inverter_that_the_release_held_gets_its_owners_settings_back(release, carried_on):
    left = {int(address): words for address, words in release.values("service")["registers"].items()}
    assert left != inverter.OWNERS_SETTINGS
    assert carried_on.settings == inverter.OWNERS_SETTINGS


def test_the_releases_writes_to_an_inverters_flash_still_count(carried_on):
    ((_, text),) = carried_on.rows["devices"]
    earlier = json.loads(text)["flash_writes"]
    assert _device_record(carried_on.stage)["flash_writes"][: len(earlier)] == earlier != []
