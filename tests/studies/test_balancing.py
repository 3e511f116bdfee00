import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from tests.studies import reference
from tests.support.build import problem, write_config
from tests.support.studies import column, one_day, studied
from vpp.studies.balancing.operation import Operation
from vpp.studies.balancing.study import study
from vpp.studies.charts import where
from vpp_drivers.errors import InputError

LIFE = {"replacement_cost_per_kwh": 365, "cycle_life": 10_000, "depth_of_discharge": 1, "calendar_life_years": 10}


def balancing(folder, load_kw=0.0, **market):
    """Spot is 30, and up-regulation is 50 above it at 10:00 and 200 above it at 20:00."""
    up = np.full(24, 30)
    up[[10, 20]] = 80, 230
    prices = {"spot_price": reference.series("day.csv", "spot"), "price": reference.series("day.csv", "up")}
    config = write_config(
        folder,
        **one_day(folder, load_kw, spot=30, up=up),
        aging={"cells": LIFE},
        tariffs={"flat": {"import_price": 0.1, "export_price": 0.1, "peak_price_per_kw": 31 * bool(np.any(load_kw))}},
        markets={"balancing": {key: price for key, price in (prices | market).items() if price}},
    )
    return studied(study, config, ["balancing"], thresholds_per_mwh=[10, 100, 300], bands_kw=[2])


def test_a_bid_earns_the_premium_in_the_hours_above_its_threshold(tmp_path):
    rows = balancing(tmp_path)["by_threshold"]
    assert column(rows, "activated_h") == [2, 1, 0]
    assert column(rows, "benefit") == approx([5 * 0.25, 5 * 0.2, 0])
    assert column(rows, "cost") == approx([1, 1, 1])  # a day of ten years; it is more than the cycling


def test_a_peak_is_cut_to_the_band_and_a_day_bears_a_days_share_of_the_charge(tmp_path):
    (cut,) = where(balancing(tmp_path, np.where(np.arange(24) == 18, 6, 1))["sweep"], use="peak cut")
    assert [cut["peak_kw"], cut["peak_saved"]] == approx([2, 4])


def test_with_no_price_of_up_regulation_it_names_the_key(tmp_path):
    with pytest.raises(InputError, match=r"markets\.balancing\.price"):
        balancing(tmp_path, price=None)


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.booleans(), st.floats(1, 8))
def test_local_use_and_bids_together_obey_the_physics_and_the_band(seed, self_consumption, band_kw):
    random = np.random.default_rng(seed)
    load, pv = 6 * random.random((2, 48)) ** 3
    losses = {"charge_efficiency": 0.9, "discharge_efficiency": 0.95}
    operation = Operation(problem([0.2] * 48, load=load, pv=pv, soc=0.2, min_soc=0.2, **losses), band_kw)
    local = operation.local(self_consumption)
    bids = operation.bids(local, random.random(48) < 0.3, np.full((1, 48), np.inf))
    (local_kw,), (bid_kw,) = local.power_kw, bids.power_kw
    power_kw, energy_kwh = local_kw + bid_kw, (local.energy_kwh + bids.energy_kwh)[0]
    assert np.diff(energy_kwh) == approx(-power_kw * np.where(power_kw > 0, 1 / 0.95, 0.9), abs=1e-6)
    assert 2 - 1e-9 <= energy_kwh.min() <= energy_kwh.max() <= 10 + 1e-9
    assert np.abs(power_kw).max() <= 5 + 1e-9
    assert (load - pv - power_kw <= np.maximum(band_kw, load - pv - local_kw) + 1e-9).all()
    assert (local_kw * bid_kw >= -1e-5).all()  # own PV comes first


def test_on_finnish_prices_a_higher_threshold_earns_more_for_its_cycling(shared, tmp_path):
    config = reference.finland(shared / "data", tmp_path, reference.FONTANA[:2])
    found = studied(study, config, ["balancing"], "2016-09-01", 1440, thresholds_per_mwh=[0, 10, 40], bands_kw=[4])
    ratios = column(found["by_threshold"], "ratio_to_cycling")
    assert ratios == sorted(set(ratios))
