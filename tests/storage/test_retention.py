from contextlib import closing

import pytest

from tests.support.build import MONDAY, settings
from vpp.model.orders import Action
from vpp.series.slots import DAY_S
from vpp.storage import operations
from vpp.storage.offers import keep_offers
from vpp.storage.point import Point
from vpp.storage.retention import Retention, prune
from vpp.storage.state import StateStore
from vpp.trading.book import Offer
from vpp_drivers.errors import InputError


def ago(days):
    return MONDAY - days * DAY_S


def test_each_table_keeps_its_configured_time_and_awards_stay(tmp_path):
    retention = settings(tmp_path, records={"keep_points": "2d", "keep_plans": "4d", "keep_history": "5d"}).retention
    with closing(StateStore(tmp_path)) as store:
        for days in (1, 3, 5, 7):
            store.add_points([Point("fleet", ago(days), {}, {"soc": 0.5})])
            store.add_plan(ago(days), {}, [("reserve", ago(days), 1)])
            keep_offers(store, [Offer("reserve", ago(days), ago(days) + 60, 1, 1)])
            operations.add_action(store, Action(ago(days), "me", "replan"))
            operations.keep_earnings(store, f"2030-01-0{7 - days}" if days < 7 else "2029-12-31", {})
        prune(store, MONDAY, retention)
        expected = {"points": 1, "plans": 2, "offers": 2, "actions": 3, "earnings": 3, "fixed_offers": 4}
        with store.transaction() as db:
            assert {table: db.execute(f"SELECT count(*) FROM {table}").fetchone()[0] for table in expected} == expected


def test_actions_that_still_stand_and_those_that_ended_them_are_kept_however_old(tmp_path):
    standing = [
        Action(ago(900), "me", "pause"),
        Action(ago(700), "me", "opt-out", sites=("a",), until=ago(-1)),
        Action(ago(600), "me", "resume-site", sites=("a",)),
    ]
    spent = [Action(ago(999), "me", "release"), Action(ago(800), "me", "floors", until=ago(799), value=1)]
    with closing(StateStore(tmp_path)) as store:
        for action in sorted(standing + spent, key=lambda action: action.time):
            operations.add_action(store, action)
        prune(store, MONDAY, Retention())
        assert operations.standing_actions(store, MONDAY) == standing
        assert operations.actions(store, 0, 10)[0] == len(standing)


@pytest.mark.parametrize(("key", "value"), [("backlog_mb", 0), ("keep_plans", "for ever")])
def test_a_wrong_bound_is_refused_by_its_key(tmp_path, key, value):
    with pytest.raises(InputError, match=f"records.{key}"):
        settings(tmp_path, records={key: value})
