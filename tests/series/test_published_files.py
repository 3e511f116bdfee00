"""Files as their publishers hand them out, against the values that came with them."""

from datetime import datetime

import numpy as np
import pytest

from vpp.series.files.reading import Choice, read_one


def read(shared, name, column=None, **where):
    return read_one((shared / "data" / name).read_bytes(), name, Choice(column, tuple(where.items())), 3600)


@pytest.mark.parametrize(
    ("name", "column", "where", "expected"),
    [
        ("entsoe_export.csv", None, {}, {"2022-10-30 00:00": 99.96, "2022-10-30 01:00": 97.23}),
        ("entsoe_a44_omitted_points.xml", None, {}, {"2025-10-01 00:45": 100}),
        ("entsoe_a44_two_sequences.xml", None, {}, {"2026-02-01 23:00": 100.41}),
        ("smard.csv", "Deutschland/Luxemburg", {}, {"2024-10-27 00:00": 82.23, "2024-10-27 01:00": 80.43}),
        # The data's notes give this pair for FI, but it stands under DK1. The Finnish series has 31.55 for both hours.
        ("nordpool_elspot.csv", "DK1", {}, {"2016-10-30 00:00": 32.05, "2016-10-30 01:00": 32.00}),
        ("nordpool_elspot.csv", "FI", {}, {"2016-10-30 00:00": 31.55, "2016-10-30 01:00": 31.55}),
        ("nordpool.json", "SE3", {}, {"2024-11-04 23:00": 21.54}),
        ("awattar.json", None, {}, {"2024-10-26 22:00": 92.68}),
        ("octopus_agile.json", "value_inc_vat", {}, {"2025-11-30 22:30": 14.4165}),
        ("aemo_price_and_demand.csv", None, {}, {"2024-03-31 14:00": 70.12}),
        ("ercot_dam.csv", "HB_NORTH", {}, {"2025-11-02 06:00": 44.77, "2025-11-02 07:00": 46.18}),
        ("nyiso_lbmp.csv", None, {"Name": "N.Y.C."}, {"2024-04-13 04:00": 21.42}),
        ("pjm_da_lmp.csv", None, {"pnode_name": "WESTERN HUB"}, {"2025-05-01 04:00": 25.504584}),
        ("pjm_ancillary_5min.csv", "reg_ccp", {"service": "REG"}, {"2024-08-01 04:05": 15.55}),
    ],
)
def test_a_price_is_at_its_time_and_has_its_unit(shared, name, column, where, expected):
    series = read(shared, f"formats/{name}", column, **where)
    assert {time: series.steps.at(0, datetime.fromisoformat(time + "Z").timestamp()) for time in expected} == expected
    assert series.per_kwh == (0.01 if "octopus" in name else 0.001)


def test_caisos_long_day_has_25_hours(shared):
    steps = read(shared, "formats/caiso_oasis.csv", NODE="NP15SLAK_5_N001", LMP_TYPE="LMP").steps
    assert (steps.start_ms >= 1000 * datetime.fromisoformat("2019-11-03T00:00-07:00").timestamp()).sum() == 25


@pytest.mark.parametrize(
    ("name", "column", "count", "kwh"),
    [
        ("nem12.csv", "E1", 31 * 288, 270.738),
        ("nem12.csv", "B1", 31 * 288, 589.172),
        ("green_button.xml", None, 768, 2354.843),
    ],
)
def test_a_meter_file_adds_up(shared, name, column, count, kwh):
    series = read(shared, f"formats/{name}", column)
    assert (len(series.steps.value), series.steps.value.sum() * series.unit.factor) == (count, pytest.approx(kwh))


def test_a_year_with_24_rows_on_every_day_covers_each_hour_once(shared):
    steps = read(shared, "prices/isone_rhode_island_2019.csv", "DA_LMP").steps
    assert np.array_equal(steps.start_ms[1:], steps.end_ms[:-1])
    assert steps.end_ms[-1] - steps.start_ms[0] == 8760 * 3_600_000
