"""An order for a home's battery leaves its car scheduled. The house draws 1 kW, and the car needs 1 kWh in 20 min."""

import pytest
from pytest import approx

from tests.scenarios.conftest import BATTERY
from tests.support.cues import about, act, floors, opt_out, override, site_pages

CAR = {"id": "car", "energy_kwh": 1, "max_kw": 7, "from": "16:05", "to": "16:25"}
UPSETS = {
    "alone": [],
    "reload": [{"at": "430s", "service": "reload"}],
    "restart": [{"at": "430s", "service": "hand-over", "for": "4s"}],
}
solvers = pytest.mark.parametrize("solver", ["milp", "sweep"])


def home(files, solver="milp", tariff=None, street_kw=50, **keys):
    """The peak is charged while the car's window is open, unless the tariff is given."""
    peak = {"peak_price_per_kw": 8, "peak_periods": [{"from": "16:05", "to": "16:25"}]}
    files.configure(
        sites=[files.site("home-1", **{"loads": [CAR]} | keys)],
        tariffs={"flat": {"import_price": 0.3, "export_price": 0.05, **(peak if tariff is None else tariff)}},
        planning={"interval": "5min", "horizon": "30min", "terminal_value_per_kwh": 0.35, "solver": solver},
        feeders={"street": {"import_limit_kw": street_kw}},
        control={"period": "5s"},
    )


def means(files, steps, expect=()):
    """Returns the import and the car's power in each of the window's four intervals."""
    trace = files.holds(steps, [*expect, {"no_alarm": "any"}], "25min").trace
    trace = trace.assign(car_kw=trace.grid_kw + trace.battery_kw - 1)
    return (trace[name].to_numpy()[60:300].reshape(4, -1).mean(axis=1) for name in ("grid_kw", "car_kw"))


@solvers
@pytest.mark.parametrize("upset", UPSETS.values(), ids=UPSETS)
def test_under_an_override_the_car_is_spread_out_below_the_peak(files, solver, upset):
    """The house, the battery's 2 kW and the car's even 3 kW make 6 kW. By itself the car would make that 10 kW."""
    home(files, solver)
    steps = [{"at": "0s", "soc": 0.3}, override("10s", "home-1", -2), *upset]
    grid_kw, car_kw = means(files, steps, [{"from": "20s", "battery_kw": about(-2)}])
    assert grid_kw == approx([6] * 4, abs=0.15)
    assert car_kw.sum() / 12 == approx(1, abs=0.02)


@solvers
def test_the_car_waits_for_the_battery_that_an_override_will_give_back(files, solver):
    """The order sets a peak of 1 + 2 kW, and the battery can afterwards give the car all that does not fit below."""
    home(files, solver)
    grid_kw, car_kw = means(files, [override("10s", "home-1", -2, until="15min")])
    assert grid_kw.max() == approx(3, abs=0.15)
    assert car_kw.sum() / 12 == approx(1, abs=0.02)


@solvers
def test_the_car_does_not_count_on_a_discharge_beyond_the_batterys_floor(files, solver):
    """The battery is empty by 16:10. It gives 0.25 of the 1.33 kWh that house and car take in their window."""
    home(files, solver, batteries=[BATTERY | {"discharge_efficiency": 1}])
    grid_kw, car_kw = means(files, [{"at": "0s", "soc": 0.15}, override("0s", "home-1", 3)])
    assert grid_kw == approx([(4 / 3 - 0.25) * 3] * 4, abs=0.2)
    assert car_kw.sum() / 12 == approx(1, abs=0.02)


@solvers
@pytest.mark.parametrize("limit", [{"import_limit_kw": 7}, {"street_kw": 7}], ids=["site", "feeder"])
def test_the_car_takes_only_the_room_that_an_override_leaves_under_a_limit(files, solver, limit):
    home(files, solver, tariff={}, **limit)
    expect = [{"from": "20s", "battery_kw": about(-2), "grid_kw": {"max": 7.1}}]
    _, car_kw = means(files, [{"at": "0s", "soc": 0.3}, override("10s", "home-1", -2)], expect)
    assert car_kw.sum() / 12 == approx(1, abs=0.02)


@pytest.mark.parametrize(
    ("steps", "peak_kw"),
    [
        ([{"at": "0s", "soc": 0.1}, act("10s", "pause")], 4),
        ([{"at": "0s", "soc": 0.1}, act("10s", "pause"), *UPSETS["restart"]], 4),
        ([{"at": "0s", "soc": 0.1}, floors("10s", 0.9)], 9),
        ([{"at": "10s", "available_kw": 0}], 4),
        ([{"at": "0s", "available_kw": 0}, override("10s", "home-1", -2), *UPSETS["reload"]], 4),
    ],
    ids=["pause", "pause and restart", "raised floor", "unusable", "unusable and overridden"],
)
def test_the_car_is_spread_out_whatever_becomes_of_the_battery(files, steps, peak_kw):
    """The house and the car's even 3 kW make 4 kW, and a battery under its floor adds 5 kW."""
    home(files)
    grid_kw, car_kw = means(files, steps)
    assert grid_kw.max() == approx(peak_kw, abs=0.2)
    assert car_kw.sum() / 12 == approx(1, abs=0.02)


def test_a_home_that_is_commanded_only_for_its_car_is_shown_as_unavailable(files):
    home(files)
    seen = files.watch([{"at": "10s", "available_kw": 0}], "40s", lambda service: site_pages(service)["home-1"])
    assert seen[30].why == "Its inverter cannot be commanded at present, so it runs by itself."


@pytest.mark.parametrize("order", [opt_out("310s", "home-1"), act("310s", "release")], ids=["opt-out", "release"])
def test_an_opt_out_and_a_release_hand_the_car_back(files, order):
    home(files)
    last = files.run([order], duration="6min").trace.iloc[-1]
    assert last.grid_kw + last.battery_kw == approx(8)


def test_in_a_pause_a_car_runs_by_itself_outside_the_peak_periods(files):
    home(files, tariff={"peak_price_per_kw": 8, "peak_periods": [{"from": "16:10", "to": "17:00"}]})
    files.holds([{"at": "0s", "soc": 0.1}, act("10s", "pause")], [{"from": "310s", "grid_kw": about(8)}], "6min")
