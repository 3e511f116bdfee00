import json

import numpy as np
import pytest
from pytest import approx

from tests.support.build import settings, vpp
from vpp.studies.battery_cost import study
from vpp_drivers.errors import InputError

FIGURES = "cost_per_stored_kwh", "min_yearly_throughput_kwh", "yearly_calendar_cost"


@pytest.mark.parametrize(
    ("cost", "cycles", "expected"),
    [
        (1000, 2000, [0.56, 1260, 700]),
        (725, 3000, [0.27, 1890, 507.5]),
        (640, 3000, [0.24, 1890, 448]),
        (860, 3285, [0.29, 2069.55, 602]),
        (1230, 5000, [0.27, 3150, 861]),
        (620, 5000, [0.14, 3150, 434]),
        (520, 5000, [0.12, 3150, 364]),
        (1500, 10000, [0.17, 6300, 1050]),
    ],
)
def test_the_rows_of_table_i(cost, cycles, expected):
    figures = study(None, {"cost_per_kwh": cost, "cycles": cycles, "capacity_kwh": 7}).figures
    assert [figures[name] for name in FIGURES] == expected


def test_the_printed_entry_makes_the_planner_pay_the_same_for_a_stored_kwh(tmp_path):
    result = vpp("study", "battery-cost", "--cost-per-kwh", 860, "--cycles", 3285, "--capacity-kwh", 7, "--json")
    found = json.loads(result.stdout)
    assert ([found[name] for name in FIGURES], found["example"]) == ([0.29, 2069.55, 602], False)
    configured = settings(tmp_path, aging=found["aging"])
    each_way = configured.portfolio.fleet.batteries.aging.mean_cost_per_kwh(np.array([5.0]))
    assert 2 * each_way == approx([860 / 3285 / 0.9])
    assert study(configured, {}).figures["yearly_calendar_cost"] == 860  # its battery has 10 kWh


def test_a_curve_with_no_price_asks_for_one(tmp_path):
    with pytest.raises(InputError, match=r"(?s)replacement_cost_per_kwh.*--cost-per-kwh"):
        study(settings(tmp_path), {})
