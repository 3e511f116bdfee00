from contextlib import closing

import pytest

from tests.support.build import MONDAY, vpp
from tests.support.damage import zero_table
from vpp.series.slots import DAY_S
from vpp.storage.backup import back_up, back_up_in_turn
from vpp.storage.offers import keep_offers, unsettled_offers
from vpp.storage.state import StateStore
from vpp.trading.book import Offer
from vpp_drivers.errors import InputError


def test_a_backup_holds_the_feeds_and_what_was_committed_but_no_write_in_progress(tmp_path):
    state, out, award = tmp_path / "state", tmp_path / "backups" / "monday", Offer("reserve", MONDAY, MONDAY + 60, 2, 1)
    with closing(StateStore(state)) as store:
        keep_offers(store, [award])
        (state / "feeds").mkdir()
        (state / "feeds" / "prices.npz").write_bytes(b"prices")
        with store.transaction() as db:
            db.execute("DELETE FROM fixed_offers")
            back_up(state, out)
    assert sorted(path.name for path in out.parent.rglob("*")) == ["feeds", "monday", "prices.npz", "vpp.sqlite"]
    with closing(StateStore(out)) as restored:
        assert unsettled_offers(restored) == [award]


@pytest.mark.parametrize(
    ("state", "out", "problem"),
    [
        ("absent", "copy", "no state store"),
        ("state", "state", "exists already"),
        ("state", "state/copy", "inside the state folder"),
        ("state", "copy", "cannot be copied"),
    ],
)
def test_a_backup_that_cannot_be_made_leaves_nothing(tmp_path, state, out, problem):
    (tmp_path / "state").mkdir()
    (tmp_path / "state" / "vpp.sqlite").write_bytes(b"not a database" * 99)
    with pytest.raises(InputError, match=problem):
        back_up(tmp_path / state, tmp_path / out)
    assert [path.name for path in tmp_path.iterdir()] == ["state"]


def test_the_newest_backups_are_kept_and_nothing_else_in_their_folder_is_touched(tmp_path):
    state, folder = tmp_path / "state", tmp_path / "backups"
    StateStore(state).close()
    for name in ("before-the-upgrade", "vpp-2029-12-31", ".vpp-20300101T000000Z-killed"):
        (folder / name).mkdir(parents=True)
    for day in range(4):
        back_up_in_turn(state, folder, 2, MONDAY + day * DAY_S)
    kept = ["before-the-upgrade", "vpp-2029-12-31", "vpp-20300109T000000Z", "vpp-20300110T000000Z"]
    assert sorted(path.name for path in folder.iterdir()) == kept

    made = back_up_in_turn(state, folder, 2, MONDAY - 900 * DAY_S)  # by a clock that is wrong
    assert sorted(folder.glob("*Z")) == [made, *(folder / name for name in kept[-2:])]

    future = back_up_in_turn(state, tmp_path / "other", 2, MONDAY + 900 * DAY_S)
    real = [back_up_in_turn(state, future.parent, 2, MONDAY + day * DAY_S) for day in range(3)]
    assert sorted(future.parent.iterdir()) == [*real[1:], future]


def test_the_command_names_each_backup_that_it_deletes(tmp_path):
    state, folder, config = tmp_path / "state", tmp_path / "backups", tmp_path / "vpp.yaml"
    StateStore(state).close()
    config.write_text("state_dir: state")
    oldest, kept = (back_up_in_turn(state, folder, 2, day * DAY_S) for day in (1, 2))
    said = vpp("backup", config, "--out", folder, "--keep", 2).stderr
    assert f"Deleted the old backup {oldest}" in said
    assert kept.name not in said


def test_no_backup_is_deleted_when_the_new_one_fails(tmp_path):
    state, folder = tmp_path / "state", tmp_path / "backups"
    StateStore(state).close()
    sound = back_up_in_turn(state, folder, 1, MONDAY)
    zero_table(state / "vpp.sqlite", "ledger")
    with pytest.raises(InputError, match="damaged"):
        back_up_in_turn(state, folder, 1, MONDAY + DAY_S)
    assert list(folder.iterdir()) == [sound]
