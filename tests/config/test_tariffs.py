from datetime import datetime
from zoneinfo import ZoneInfo

import pytest
from pytest import approx

from tests.support.build import MONDAY, settings
from vpp.config.describe import describe
from vpp.series.slots import Slots, stamp
from vpp_drivers.errors import InputError

SUMMER_PEAK = {
    "from": "16:00",
    "to": "21:00",
    "days": ["mon", "tue", "wed", "thu", "fri"],
    "months": ["jun", 7, "August"],
    "price": 0.5,
}
SCHEDULE = {"default": 0.2, "periods": [SUMMER_PEAK, {"days": ["holiday"], "months": ["dec"], "price": 0.1}]}
CALIFORNIA = {
    "timezone": "America/Los_Angeles",
    "holidays": {"country": "us", "subdivision": "CA", "dates": ["2030-07-05"]},
}


def price(folder, spec, **keys):
    configured = settings(folder, tariffs={"t": {"import_price": spec, "export_price": 0}}, **keys)
    assert describe(configured)
    return configured.portfolio.tariffs[0].import_price


@pytest.mark.parametrize(
    ("local", "expected"),
    [
        ("2030-07-03T17:00", 0.5),
        ("2030-07-04T17:00", 0.2),  # Independence Day, a Thursday
        ("2030-07-05T17:00", 0.2),  # one of the operator's own
        ("2030-05-31T20:00", 0.2),  # June already in UTC
        ("2030-08-30T20:00", 0.5),
        ("2030-12-25T03:00", 0.1),
        ("2030-12-26T03:00", 0.2),
    ],
)
def test_a_schedule_knows_months_and_holidays_by_the_local_clock(tmp_path, local, expected):
    start = datetime.fromisoformat(local).replace(tzinfo=ZoneInfo(CALIFORNIA["timezone"])).timestamp()
    assert price(tmp_path, SCHEDULE, **CALIFORNIA).mean(Slots(start, 3600, 1), start) == approx([expected])


def test_a_retail_price_is_the_wholesale_price_with_a_factor_an_adder_and_tax(tmp_path):
    (tmp_path / "p.csv").write_text(f"time,spot\n{stamp(MONDAY)},100\n{stamp(MONDAY + 3600)},-50\n")
    adder = {"default": 0.04, "periods": [{"from": "01:00", "to": "02:00", "price": 0.1}]}
    retail = price(
        tmp_path, {"wholesale": {"file": "p.csv", "unit": "per_mwh"}, "factor": 1.1, "adder": adder, "tax": 0.25}
    )
    assert retail.mean(Slots(MONDAY, 3600, 2), MONDAY) == approx([0.15 * 1.25, 0.045 * 1.25])
    assert "ends at" in str(retail.gap(Slots(MONDAY, 3600, 3), MONDAY))


@pytest.mark.parametrize(
    ("spec", "keys", "message"),
    [
        ({"wholesale": 0.1, "tax": 25}, {}, r"import_price.tax: 25 is out of range. Give values from 0 to 1"),
        ({"adder": 0.1}, {}, r"import_price.wholesale: the key is missing"),
        (SCHEDULE, {}, "no holidays are configured"),
        (SCHEDULE, {"holidays": {"country": "Atlantis"}}, "ISO 3166"),
        ({"default": 0, "periods": [{"months": [13], "price": 1}]}, {}, "'13' is not a month"),
        ({"default": 0, "periods": [{"from": "16:00", "price": 1}]}, {}, r"periods\[0\].to: the key is missing"),
    ],
)
def test_a_mistake_in_a_tariff_is_named(tmp_path, spec, keys, message):
    with pytest.raises(InputError, match=message):
        price(tmp_path, spec, **keys)
