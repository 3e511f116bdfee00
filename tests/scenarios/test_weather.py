"""A home in Denver plans on the weather. At 10:00 there, its battery is empty, and energy is cheap for half an hour."""

import pytest

from tests.support.weather import SOUTH
from vpp_drivers.errors import InputError

DAWN = {"at": "0s", "soc": 0.1, "load_kw": 2, "pv_kw": 0}
BUYS = {"from": "20s", "battery_kw": {"max": -1}}
WAITS = {"from": "20s", "battery_kw": {"min": -0.1}}
RESTART = {"at": "40s", "service": "hand-over", "for": "4s"}


@pytest.fixture(params=["milp", "sweep"])
def denver(files, request):
    price = {"default": 0.5, "periods": [{"from": "16:00", "to": "16:30", "price": 0.1}]}
    files.configure(
        sites=[files.site("home-1", latitude=39.74, longitude=-104.99, arrays=[SOUTH])],
        tariffs={"flat": {"import_price": price, "export_price": 0}},
        planning={"interval": "30min", "horizon": "6h", "terminal_value_per_kwh": 0, "solver": request.param},
        control={"period": "10s"},
        forecast={"weather": {"feed": "open-meteo", "token": "${UNSET}", "every": "15min"}},
    )
    return files


def test_the_battery_buys_before_a_dull_day(denver):
    denver.holds([DAWN, {"at": "0s", "weather": 0.05}], [BUYS, {"no_alarm": "any"}])


def test_it_leaves_a_clear_day_to_the_roof_also_after_a_restart_with_the_feed_down(denver):
    steps = [DAWN, {"at": "0s", "weather": 1}, {"at": "30s", "weather": "down"}, RESTART]
    denver.holds(steps, [WAITS, {"no_alarm": "stale_weather"}])


def test_a_failed_feed_is_an_alarm_and_the_plan_is_from_history_until_it_is_back(denver):
    steps = [DAWN, {"at": "0s", "weather": 1}, {"at": "0s", "for": "1min", "weather": "down"}]
    expect = [BUYS | {"to": "5min"}, {"at": "1min", "alarm": "stale_weather"}, WAITS | {"from": "6min"}]
    denver.holds(steps, [*expect, {"from": "6min", "no_alarm": "any"}], duration="7min")


def test_with_no_step_the_feed_knows_nothing_and_the_run_says_so(denver):
    result = denver.holds([DAWN], [BUYS, {"no_alarm": "any"}])
    assert any("PV is forecast from history" in note for note in result.notes)


@pytest.mark.parametrize(
    ("weather", "problem"), [(0.5, "no site's PV is forecast"), (80, "is no weather"), ("sunny", "is no weather")]
)
def test_a_step_is_refused_with_no_feed_or_with_no_share(files, weather, problem):
    with pytest.raises(InputError, match=problem):
        files.run([{"at": "0s", "weather": weather}])
