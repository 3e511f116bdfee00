import resource
import sqlite3
from contextlib import closing

import numpy as np
import pytest

from tests.support.build import MONDAY, vpp, write_config
from tests.support.servers import free_port
from vpp.forecast.history import Bin
from vpp.storage.state import StateStore
from vpp_drivers.errors import InputError


def test_the_epoch_rises_at_every_start_and_is_never_behind_the_time(tmp_path):
    epochs = []
    for now in (1000, 1000, 5, 2000):
        with closing(StateStore(tmp_path)) as store:
            epochs.append(store.next_epoch(now))
    assert epochs == [1000, 1001, 1002, 2000]


def test_history_follows_its_site_when_the_fleet_changes(tmp_path):
    with closing(StateStore(tmp_path)) as store:
        store.add_demand(["a", "b"], Bin(MONDAY, np.array([[1.0, 2.0], [3.0, 4.0]])))
    with closing(StateStore(tmp_path)) as store:
        (stored,) = store.demand(["new", "a"])
    np.testing.assert_equal((stored.start, stored.mean_kw), (MONDAY, [[np.nan, 1], [np.nan, 3]]))


def test_a_second_daemon_on_the_same_state_is_refused(tmp_path):
    with closing(StateStore(tmp_path)), pytest.raises(InputError, match="another vpp is running"):
        StateStore(tmp_path)


def test_a_start_on_a_full_disk_asks_for_room_and_not_for_a_backup(tmp_path):
    StateStore(tmp_path / "state").close()
    config = write_config(tmp_path, mqtt={"url": f"mqtt://127.0.0.1:{free_port()}"})
    result = vpp("run", config, timeout=60, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0)))
    assert (result.returncode, "has room" in result.stderr) == (2, True)


def test_a_store_from_a_later_version_or_a_damaged_one_is_left_untouched(tmp_path):
    path = tmp_path / "vpp.sqlite"
    with closing(sqlite3.connect(path)) as db:
        db.execute("PRAGMA user_version = 999")
    for message, content in (
        ("later version", path.read_bytes()),
        ("damaged and cannot be opened", b"not a database" * 99),
    ):
        path.write_bytes(content)
        with pytest.raises(InputError, match=message):
            StateStore(tmp_path)
        assert path.read_bytes() == content
