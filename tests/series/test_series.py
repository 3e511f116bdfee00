from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from tests.support.build import MONDAY, UTC
from vpp.series.files.contents import read_profiles
from vpp.series.files.reading import Choice, read_one
from vpp.series.files.table import read_table
from vpp.series.prices import Period, Stamped, Timetable
from vpp.series.slots import Slots, period_start, stamp
from vpp_drivers.errors import InputError

BERLIN = ZoneInfo("Europe/Berlin")
CLEAN = "time,price\n2030-01-07T00:00:00Z,1.5\n2030-01-07T01:00:00Z,-2\n2030-01-07T02:00:00Z,4\n"


def at(text):
    return datetime.fromisoformat(text).timestamp()


def series(content, zone=UTC):
    data = content if isinstance(content, bytes) else content.encode()
    return Stamped(read_one(data, "p.csv", Choice("price", zone=zone), 3600).steps, "p.csv", "price")


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.rstrip(),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", " , "),
        CLEAN.replace("time,price", '"Time"," PRICE "'),
        "\n" + CLEAN.replace("\n", "\n\n") + ",\n",
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("T0", " 0").replace(":00Z", ""),
        "\n".join(CLEAN.splitlines()[i] for i in (0, 3, 1, 2, 1)),
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(content):
    assert series(content).mean(Slots(MONDAY, 3600, 3), 0).tolist() == [1.5, -2, 4]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("-2", "two"), r"line 3, column price: 'two' is not a number"),
        (CLEAN.replace("\n2030-01-07T01", "\n\n2030-01-07T01").replace("-2", "x"), r"line 4, column price"),
        (CLEAN.replace("-2", "inf"), r"line 3, column price: the number is infinite"),
        (CLEAN.replace("-2", "1,5"), r"line 3: the row has 3 cells"),
        (CLEAN.replace(",", ";").replace("-2", "2,5"), r"line 2, column price: '1.5' is not a number"),
        (CLEAN.replace("2030-01-07T01:00:00Z", "07/01/2030"), r"line 3, column time: the day and the month .* swapped"),
        (CLEAN.replace("T01", "T00"), r"line 3, column price: 2030-01-07T00:00:00Z comes twice, as 1.5 and -2"),
        (CLEAN.replace("price", "prise"), r"no column 'price'. Did you mean 'prise'"),
        (CLEAN.replace("time", "price"), r"two columns have this name"),
        ((CLEAN + "Киев,1").encode("cp1251"), r"line 5: the text is not UTF-8"),
        ("time,price", r"no rows"),
        ("", r"empty"),
    ],
)
def test_a_mistake_in_a_table_is_named_by_its_cell(content, message):
    with pytest.raises(InputError, match=message):
        series(content)


@given(st.integers(0, len(CLEAN)), st.integers(0, 8), st.binary(max_size=4))
def test_a_damaged_table_is_read_or_refused_cleanly(place, cut, junk):
    try:
        steps = series(CLEAN.encode()[:place] + junk + CLEAN.encode()[place + cut :]).steps
    except InputError as error:
        assert "p.csv" in error.place  # noqa: PT017
    else:
        assert (steps.end_ms > steps.start_ms).all()


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_parquet_is_read_with_or_without_a_zone(tmp_path, zone):
    times = pd.date_range("2030-01-07", periods=2, freq="h")
    times = times if zone is None else times.tz_localize("UTC").tz_convert(zone)
    pd.DataFrame({"time": times, "price": [3, 4]}).to_parquet(tmp_path / "p.parquet")
    read = series((tmp_path / "p.parquet").read_bytes())
    assert read.mean(Slots(MONDAY, 3600, 2), 0).tolist() == [3, 4]


@given(st.lists(st.integers(-50, 50), min_size=12, max_size=12), st.sampled_from([300, 900, 1200, 2700, 3600]))
def test_resampling_conserves_energy(values, step_s):
    rows = "".join(f"{stamp(MONDAY + 900 * n)},{value}\n" for n, value in enumerate(values))
    means = series("time,price\n" + rows).mean(Slots(MONDAY, step_s, 10_800 // step_s), 0)
    assert means.sum() * step_s == approx(sum(values) * 900, abs=1e-6)


@pytest.mark.parametrize(
    ("hours", "start", "message"),
    [
        ([0, 1, 2], 0, "ends at 2030-01-07T03:00:00Z"),
        ([1, 2, 3, 4], 0, "begins at 2030-01-07T01:00:00Z"),
        ([0, 1, 3, 4], 0, "no value from 2030-01-07T02:00:00Z to 2030-01-07T03:00:00Z"),
        ([0, 1, 3, 4, 5, 6], 3, None),
    ],
)
def test_a_value_holds_for_one_step_and_a_gap_matters_only_where_it_is_used(hours, start, message):
    rows = "".join(f"{stamp(MONDAY + 3600 * hour)},1\n" for hour in hours)
    gap = series("time,price\n" + rows).gap(Slots(MONDAY + 3600 * start, 900, 16), 0)
    assert gap is None if message is None else message in str(gap)


@pytest.mark.parametrize("order", [1, -1])
def test_a_local_hour_that_comes_twice_is_two_hours(order):
    rows = [f"2030-10-27 {hour:02}:00,{value}\n" for value, hour in enumerate([1, 2, 2, 3])][::order]
    read = series("time,price\n" + "".join(rows), BERLIN)
    assert read.mean(Slots(at("2030-10-26T23:00Z"), 3600, 4), 0).tolist() == [0, 1, 2, 3]


def test_a_local_hour_that_does_not_exist_is_refused():
    with pytest.raises(InputError, match=r"line 2.*does not exist in Europe/Berlin"):
        series("time,price\n2030-03-31 02:00,1\n", BERLIN)


def test_each_site_keeps_its_own_step_and_its_leading_zeros(tmp_path):
    rows = [("007", 0, 1), ("7", 0, 9), ("007", 3600, 2), ("8", 0, 3), ("8", 1800, 5), ("8", 3600, 6), ("8", 5400, 8)]
    text = "time,site,load_kw,pv_kw\n" + "".join(f"{stamp(MONDAY + s)},{site},{kw},0\n" for site, s, kw in rows)
    (tmp_path / "p.csv").write_text(text)
    profiles = read_profiles(read_table(tmp_path / "p.csv"), np.array(["8", "007"], dtype=object), UTC, 900)
    assert profiles.complete(Slots(MONDAY, 3600, 2))[0].tolist() == [[4, 7], [1, 2]]


@pytest.mark.parametrize(("day", "cheap_hours"), [("2030-03-30", 7), ("2030-06-01", 8), ("2030-10-26", 9)])
def test_a_schedule_follows_the_local_clock_through_both_changes(day, cheap_hours):
    night = Timetable(1, (Period(22 * 60, 6 * 60, tuple(range(7)), 0),), BERLIN)
    assert (night.mean(Slots(at(f"{day}T12:00Z"), 3600, 24), 0) == 0).sum() == cheap_hours


def test_a_period_that_starts_inside_a_slot_counts_for_its_share_and_only_on_its_days():
    monday = Timetable(1, (Period(30, 1440, (0,), 3),), UTC)
    assert monday.mean(Slots(MONDAY, 3600, 26), 0)[[0, 1, 23, 25]].tolist() == [2, 3, 3, 1]


@pytest.mark.parametrize(
    ("day", "block_h", "lengths_h"),
    [
        ("2030-10-26T22", 4, [5, 4]),
        ("2030-03-30T23", 4, [3, 4]),
        ("2030-10-26T22", 1, [1] * 5),
        ("2030-03-30T23", 2, [2, 1, 2]),
    ],
)
def test_blocks_keep_to_the_local_clock_through_both_changes(day, block_h, lengths_h):
    hours = at(f"{day}:00Z") + 3600 * np.arange(sum(lengths_h))
    starts, counts = np.unique(period_start(hours, 3600 * block_h, BERLIN), return_counts=True)
    assert counts.tolist() == lengths_h
    assert starts.tolist() == hours[np.cumsum([0, *lengths_h[:-1]])].tolist()


def test_blocks_keep_to_a_zone_that_is_half_an_hour_off():
    assert period_start(np.array([MONDAY]), 3600, ZoneInfo("Asia/Kolkata")).tolist() == [MONDAY - 1800]
