import numpy as np
import pytest
from pytest import approx

from tests.studies import reference
from tests.support.build import settings, write_config
from tests.support.studies import LOSSLESS, column, one_day, studied
from vpp.studies.compensation.study import study
from vpp_drivers.errors import InputError

DEAR_EVENING = np.where(np.isin(range(24), (18, 19)), 120, 20)


def compensation(config, model="real", start=None, **given):
    when = {} if start is None else {"start": start}
    return studied(study, config, ["energy"], **when, model=model, charge_at="wholesale", given=given)


def trading(folder, price=DEAR_EVENING, aging=0.0, site=None, **battery):
    keys = one_day(folder, battery=LOSSLESS | battery, wholesale=price)
    keys["sites"][0] |= site or {}
    return write_config(
        folder,
        **keys,
        aging={"flat": [{"cost_per_kwh": aging}]},
        tariffs={"net": {"import_price": 0.15, "export_price": 0.15}},
        markets={"energy": {"price": reference.series("day.csv", "wholesale")}},
    )


@pytest.mark.parametrize(
    ("day", "unpaid", "at_a_fifth", "even_share", "with_losses"),
    [("2019-02-08", 0.740, [0.320, 0.394], 0.185, 0.483), ("2019-07-22", 0.767, [0.387, 0.345], 0.2115, 0.501)],
)
def test_the_printed_model_gives_the_independent_figures(
    shared, tmp_path, day, unpaid, at_a_fifth, even_share, with_losses
):
    config = reference.rhode_island(shared / "data", tmp_path)
    found = compensation(config, "printed", day, usage_share=0.2)
    wholesale, paid, even, retail = found["cases"]
    assert [wholesale["profit"], retail["profit"]] == approx([unpaid, 0], abs=5e-4)
    assert [paid["profit"], paid["savings"]] == approx(at_a_fifth, abs=5e-4)
    assert found["even_split_share"] == approx(even_share, abs=0.01)
    assert even["profit"] == approx(even["savings"], abs=0.002)
    assert compensation(config, "printed-with-losses", day)["cases"][0]["profit"] == approx(with_losses, abs=5e-4)


@pytest.mark.parametrize(
    ("change", "profit"),
    [
        ({}, 10 * 0.1),
        ({"min_soc": 0.4, "initial_soc": 0.4}, 6 * 0.1),
        ({"max_discharge_kw": 2}, 4 * 0.1),
        ({"site": {"export_limit_kw": 1}}, 2 * 0.1),
        ({"charge_efficiency": 0.8, "discharge_efficiency": 0.9}, 9 * 0.12 - 12.5 * 0.02),
        ({"aging": 0.01}, 10 * 0.1 - 20 * 0.01),
        ({"aging": 0.06}, 0),
    ],
)
def test_real_batteries_keep_their_reserve_limits_and_losses_and_repay_their_aging(tmp_path, change, profit):
    assert compensation(trading(tmp_path, **change))["cases"][0]["profit"] == approx(profit, abs=1e-4)


def test_at_a_negative_price_a_battery_does_not_charge_and_discharge_at_once(tmp_path):
    """Full, it has no room in the one hour that pays it to charge."""
    config = trading(tmp_path, np.append(-100, np.zeros(23)), initial_soc=1, charge_efficiency=0.8)
    assert compensation(config)["cases"][0]["profit"] == approx(0, abs=1e-4)


def test_each_payment_is_its_rate_times_its_quantity(tmp_path):
    """It charges in the last two hours before the dear ones, and so holds 20 kWh-hours."""
    rates = {"access_per_kwh_day": 0.01, "availability_per_kwh_h": 0.002, "usage_share": 0.25}
    paid = compensation(trading(tmp_path), **rates)["cases"][1]
    assert [paid[key] for key in ("access", "availability", "usage")] == approx([0.1, 0.04, 0.3])
    assert [paid["savings"], paid["profit"]] == approx([0.44, 0.56])


def test_the_even_split_is_printed_as_rates_that_settlement_takes_and_pays_alike(tmp_path):
    found = compensation(trading(tmp_path))
    even, settled = found["cases"][2], found["as_settled"][1]
    assert [even["profit"], even["savings"]] == approx([0.5, 0.5], abs=1e-3)
    assert settled["profit"] + settled["savings"] == approx(1, abs=0.011)
    assert min(column(found["search"], "savings")) >= 0
    assert settings(tmp_path, settlement=found["settlement"]).rates.usage_share == found["even_split_share"]


def test_with_nothing_to_earn_there_is_no_even_split(tmp_path):
    assert compensation(trading(tmp_path, price=30))["even_split_share"] is None


def test_with_no_wholesale_price_it_names_the_key(tmp_path):
    with pytest.raises(InputError, match=r"markets\.energy"):
        compensation(write_config(tmp_path, **one_day(tmp_path)))
