"""Stray rows, absurd prices and damaged caches never stop the plans."""

import os
from contextlib import closing

import numpy as np
import pytest

from tests.support.build import MONDAY, settings
from tests.support.live import until
from tests.support.parts import surroundings
from vpp.config.describe import describe
from vpp.connectors.price_feeds import PriceFeeds
from vpp.series.slots import DAY_S, Slots, stamp
from vpp.storage.backup import back_up
from vpp.storage.state import StateStore
from vpp_drivers.errors import InputError

HOURS = Slots(MONDAY, 3600, 4)
YESTERDAY = "time,price\n" + "".join(f"{stamp(MONDAY - DAY_S + 3600 * hour)},{hour}\n" for hour in range(24))
DAMAGES = {
    "emptied": lambda _: b"",
    "cut": lambda data: data[: len(data) // 2],
    "flipped": lambda data: data[:250] + bytes([data[250] ^ 1]) + data[251:],
}


def watching(folder, rows=YESTERDAY):
    (folder / "p.csv").write_text(rows)
    series = {"file": "p.csv", "watch": True, "unit": "per_kwh"}
    configured = settings(folder, tariffs={"t": {"import_price": series, "export_price": 0}})
    return configured, configured.feeds[0], configured.portfolio.tariffs[0].import_price


def kept(folder, rows=YESTERDAY):
    watching(folder, rows)[1].keep()
    (cache,) = (folder / "state" / "feeds").iterdir()
    return cache


@pytest.mark.parametrize("ahead_s", [5 * 3600, 20 * DAY_S, 3650 * DAY_S])
def test_the_gap_before_a_stray_row_is_forecast_even_if_only_the_cache_still_has_it(tmp_path, ahead_s):
    kept(tmp_path, f"{YESTERDAY}{stamp(MONDAY + ahead_s)},99\n")
    _, feed, price = watching(tmp_path)
    assert feed.ends == MONDAY + ahead_s + 3600
    assert price.mean(HOURS, now=MONDAY) == pytest.approx([0, 1, 2, 3])
    assert "has no value from 2030-01-07T00:00:00Z" in str(price.gap(HOURS, now=MONDAY + 4 * 3600))


async def test_a_stray_row_is_warned_of_and_does_not_hide_that_the_feed_is_stale(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr("vpp.connectors.price_feeds._LOOK_EVERY_S", 0.02)
    around = surroundings()
    part = PriceFeeds(watching(tmp_path)[0], around, lambda: None)
    (tmp_path / "p.csv").write_text(f"{YESTERDAY}2040-01-07T00:00:00Z,99\n")
    part.start()
    await until(lambda: "2040-01-07T00:00:00Z, after a long gap" in caplog.text)
    around.clock.now += 60
    ((kind, _, detail),) = part.ailments()
    assert (kind, "end at 2030-01-07T00:00:00Z" in detail) == ("stale_feed", True)
    await part.close()


def test_an_absurd_price_is_refused_in_a_reply_and_dropped_from_an_older_cache(tmp_path):
    cache = kept(tmp_path)
    with np.load(cache) as file:
        columns = dict(file)
    columns["value"][5] = 9.9e37
    np.savez(cache, **columns)
    _, feed, _ = watching(tmp_path)
    assert feed.stamped.steps.value.tolist() == [*range(5), *range(6, 24)]
    with pytest.raises(InputError, match=r"9.9e\+37 is out of range, at 2030-01-06T05:00:00Z"):
        feed.decode(YESTERDAY.replace(",5\n", ",9.9e37\n").encode())


@pytest.mark.parametrize("damage", DAMAGES)
async def test_a_damaged_cache_is_set_aside_with_an_alarm_and_the_source_is_read_again(tmp_path, monkeypatch, damage):
    monkeypatch.setattr("vpp.connectors.price_feeds._LOOK_EVERY_S", 0.02)
    cache = kept(tmp_path)
    cache.write_bytes(damaged := DAMAGES[damage](cache.read_bytes()))
    configured, _, price = watching(tmp_path)
    assert f"{cache.name} is damaged" in str(describe(configured))
    assert cache.read_bytes() == damaged

    around = surroundings(now=MONDAY - 7200)
    part = PriceFeeds(configured, around, lambda: None)
    part.start()
    await until(cache.exists)
    assert [(kind, "set aside" in detail) for kind, _, detail in part.ailments()] == [("feed_error", True)]
    around.clock.now += 61
    assert list(part.ailments()) == []
    await part.close()
    assert cache.with_suffix(".npz.damaged").read_bytes() == damaged
    assert price.mean(HOURS, MONDAY) == pytest.approx([0, 1, 2, 3])
    assert watching(tmp_path)[1].damage is None


def test_a_cache_is_synced_before_it_takes_the_place_of_the_old_one(tmp_path, monkeypatch):
    folder, synced = tmp_path / "state" / "feeds", []
    monkeypatch.setattr(os, "fsync", lambda file: synced.append((os.fstat(file), next(folder.iterdir()).name)))
    cache = kept(tmp_path)
    (draft, name_then), (parent, name_afterwards) = synced
    assert (draft.st_ino, draft.st_size, name_then != cache.name) == (cache.stat().st_ino, cache.stat().st_size, True)
    assert (parent.st_ino, name_afterwards) == (folder.stat().st_ino, cache.name)


def test_a_backup_warns_of_a_damaged_cache_and_still_saves_the_store(tmp_path, caplog):
    cache = kept(tmp_path)
    with closing(StateStore(tmp_path / "state")):
        back_up(tmp_path / "state", tmp_path / "sound")
        assert "damaged" not in caplog.text
        cache.write_bytes(b"")
        back_up(tmp_path / "state", tmp_path / "copy")
    assert f"{cache.name} is damaged" in caplog.text
    assert (tmp_path / "copy" / "vpp.sqlite").is_file()
