"""The service opens the state store and the backlog that a release left, and loses nothing of them."""

import json

import httpx
import pytest

from tests.promises import crashes, restart, store
from tests.promises.stage import PATIENCE_S
from tests.promises.values import differences

_REWRITTEN_AT_A_START = ("epoch", "devices")


@pytest.fixture(scope="module")
def opened(release, tmp_path_factory):
    with restart.restarted(release, tmp_path_factory.mktemp("opened")) as service:
        service.stage.await_records(service.influx)
        yield service


def test_every_row_of_every_table_is_kept(opened):
    present = store.contents(opened.stage.state_dir, opened.columns)
    assert all(opened.rows.values()), "a table of the recording is empty, so it proves nothing"
    lost = {table: rows - present[table] for table, rows in opened.rows.items() if table not in _REWRITTEN_AT_A_START}
    assert {table: rows for table, rows in lost.items() if rows} == {}


def test_the_api_shows_the_same_actions_orders_plans_offers_awards_and_feeds(release, opened):
    released = release.values("service")["history"]
    assert all(released.values())
    assert differences(released, crashes.history(opened.stage)) == []


def test_the_standing_awards_are_still_in_force(opened):
    delivery = opened.stage.read("status")["delivery"]
    assert {each["market"]: each["award_kw"] for each in delivery} == {"regulation": 2.5, "reserve": 1.5}


def test_the_days_earnings_go_on_from_the_stored_ones(opened):
    stored = json.loads(dict(opened.rows["earnings"])["2025-06-02"])
    shown = opened.stage.read("status")["earned_today"]
    for part in ("market_revenue", "penalties", "aging_cost"):
        assert stored[part] > 0
        assert shown[part] == pytest.approx(stored[part], abs=0.01)


def test_the_backlog_reaches_influxdb_point_for_point(release, opened):
    """The released lines are written to a second database, which then has nothing that the service's lacks."""
    influx, lines = opened.influx, release.values("service")["backlog"]
    influx.query("CREATE DATABASE released")
    url = f"{influx.url}/write?db=released&precision=ms"
    httpx.post(url, content="\n".join(lines), trust_env=False, timeout=PATIENCE_S).raise_for_status()
    measurements = [row["name"] for row in influx.query("SHOW MEASUREMENTS", database="released")]
    assert {"battery", "site", "command", "fleet", "health"} <= set(measurements)
    for name in measurements:
        released, sent = (_points(influx, database, name) for database in ("released", "vpp"))
        assert [point for point in released if not any(point.items() <= other.items() for other in sent)] == []


def _points(influx, database, measurement):
    rows = influx.query(f'SELECT * FROM "{measurement}"', database=database)
    return [{key: value for key, value in row.items() if value is not None} for row in rows]
