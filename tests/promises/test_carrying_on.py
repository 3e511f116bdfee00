"""The service carries on from a release's stored data: what it works out next rests on what the release knew.

The expected values follow from the readings and prices of fleet.py.
"""

import pytest

from tests.promises import fleet, inverter, restart, store
from tests.promises.stage import DAY_S, NOON, stamp
from tests.promises.tour import START

LOAD_AFTER_RESTART_KW = {"a": 0.6, "b": 9.0}
TOMORROWS_EXTRA_KW = 1.0
FEEDS_OF_SITE = {"a": ("topic", "watched"), "b": ("url", "awattar")}  # of its import and its export price


@pytest.fixture(scope="module")
def carried_on(release, tmp_path_factory):
    """Runs on for some minutes, plans at noon of the next day, and then releases the fleet."""
    with restart.restarted(release, tmp_path_factory.mktemp("carried-on")) as service:
        stage = service.stage
        for now in range(int(NOON) + 120, int(NOON) + 211, 30):
            stage.report(float(now), fleet.readings(now, LOAD_AFTER_RESTART_KW))
        stage.act("actions/resume")
        _run_tomorrow(stage)
        stage.act("actions/release")
        stage.await_records(service.influx)
        yield service


def _run_tomorrow(stage):
    load_kw = {site: kw + TOMORROWS_EXTRA_KW for site, kw in fleet.LOAD_KW.items()}
    for seconds in (-180, -150, -120, -90, 15):
        now = NOON + DAY_S + seconds
        stage.report(now, fleet.readings(now, load_kw))
        if seconds == -180:
            stage.replan()


def _statement(stage, site, start):
    """Returns a site's statement of one minute, with what passed in service and outside it added up."""
    (row,) = stage.read("statements", site=site, **{"from": stamp(start), "to": stamp(start + 60)})["items"]
    names = ("imported_kwh", "exported_kwh", "import_cost", "export_credit")
    return {name: float(row[name]) + float(row[f"outside_{name}"]) for name in names}


def test_commands_outrank_those_of_the_release_though_its_clock_was_fast(release, carried_on):
    released_epoch = release.values("service")["epoch"]
    commands = carried_on.stage.messages("vpp/site/a/command")
    assert commands[0]["epoch"] > released_epoch > carried_on.stage.now


@pytest.mark.parametrize("site", FEEDS_OF_SITE)
@pytest.mark.parametrize(
    ("start", "day"),
    [(NOON - DAY_S - 600, 0), (NOON - 120, 1), (NOON + 60, 1), (NOON + DAY_S - 180, 2)],
    ids=["yesterday", "today", "the minute of the kill", "tomorrow"],
)
def test_statements_have_the_ledgers_energy_at_the_cached_prices(carried_on, site, start, day):
    imported_kwh, exported_kwh = fleet.LOAD_KW[site] / 60, fleet.EXPORTING_KW / 60
    import_price, export_price = (fleet.FEED_PRICES[feed][day] for feed in FEEDS_OF_SITE[site])
    statement = _statement(carried_on.stage, site, start)
    assert statement["imported_kwh"] == pytest.approx(imported_kwh, abs=0.0006)
    assert statement["exported_kwh"] == pytest.approx(exported_kwh, abs=0.0006)
    assert statement["import_cost"] == pytest.approx(imported_kwh * import_price, abs=0.006)
    assert statement["export_credit"] == pytest.approx(exported_kwh * export_price, abs=0.006)


def test_each_feed_knows_when_its_cache_was_filled_and_where_it_ends(carried_on):
    status = carried_on.stage.read("status")
    assert len(status["feeds"]) == len(fleet.FEED_PRICES)
    for feed in status["feeds"]:
        assert feed["age_s"] == pytest.approx(carried_on.stage.now - START, abs=1)
        assert feed["ends"] == stamp(NOON + 1.5 * DAY_S)


def test_a_batterys_health_counts_from_the_releases_first_reading(carried_on):
    query = "SELECT * FROM battery_health WHERE site = 'b' ORDER BY time DESC LIMIT 1"
    (health,) = carried_on.influx.query(query)
    age_s = health["time"] - START
    assert health["time"] > NOON + DAY_S / 2
    assert health["age_days"] == pytest.approx(age_s / DAY_S)
    assert health["throughput_kwh"] == pytest.approx((fleet.CHARGING_KW + fleet.DISCHARGING_KW) * age_s / 3600)


def test_the_months_peaks_rise_from_the_stored_ones(carried_on):
    stored = {site: kw for site, _, kw in carried_on.rows["peaks"]}
    present = dict(store.rows(carried_on.stage.state_dir, "SELECT site, import_kw FROM peaks"))
    assert stored["a"] > LOAD_AFTER_RESTART_KW["a"] + TOMORROWS_EXTRA_KW
    assert present["a"] == pytest.approx(stored["a"])
    assert present["b"] == pytest.approx(LOAD_AFTER_RESTART_KW["b"])


def test_a_forecast_is_judged_against_the_load_that_the_release_measured(carried_on):
    (error,) = carried_on.influx.query("SELECT yesterday_load_kw FROM forecast_error WHERE lead = '0h'")
    assert error["yesterday_load_kw"] == pytest.approx(TOMORROWS_EXTRA_KW, abs=0.01)


def test_an_inverter_that_the_release_held_gets_its_owners_settings_back(release, carried_on):
    left = {int(address): words for address, words in release.values("service")["registers"].items()}
    assert left != inverter.OWNERS_SETTINGS
    carried_on.stage.until(lambda: inverter.settings_of(carried_on.bench) == inverter.OWNERS_SETTINGS, "the settings")
