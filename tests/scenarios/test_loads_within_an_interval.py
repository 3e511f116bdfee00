"""A plan that is made within an interval keeps the limits on the power from then on.

Two homes with empty batteries draw 1 kW each, so a limit of 9 kW leaves their cars 7 kW. An interval is 5 minutes.
"""

import pytest
from pytest import approx

from tests.support.cues import EVENT, about, act

CAR = {"id": "car", "energy_kwh": 3, "max_kw": 7, "from": "16:00", "to": "16:30"}
EMPTY = {"at": "0s", "soc": 0.1}
SILENT = {"at": "20s", "site": "home-1", "fault": "silence"}
REPLANS = {
    "replan": act("150s", "replan"),
    "hand-over": {"at": "150s", "service": "hand-over", "for": "4s"},
    "kill": {"at": "150s", "service": "kill", "for": "4s"},
}
solvers = pytest.mark.parametrize("solver", ["milp", "sweep"])
replans = pytest.mark.parametrize("replan", REPLANS.values(), ids=REPLANS)


def street(files, first, second, solver="milp", limit_kw=9, name="vpp.yaml", site=(), **keys):
    files.configure(
        name,
        sites=[files.site("home-1", loads=first, **dict(site)), files.site("home-2", loads=second)],
        planning={"interval": "5min", "horizon": "30min", "solver": solver},
        feeders={"street": {"import_limit_kw": limit_kw}},
        **keys,
    )


def draws(site, kw, start, end=None):
    return {"site": site, "from": start, "grid_kw": about(kw, 0.11)} | ({"to": end} if end else {})


def left_kwh(service):
    return service.step.loads.counter.left_kwh


def planned_kw(service):
    plan = service.step.plan
    return None if plan is None or plan.loads is None else plan.loads.power_at(service.clock())


@solvers
@replans
def test_a_silent_car_counts_at_its_full_power_for_the_rest_of_the_interval(files, solver, replan):
    """Its house draws nothing. So a limit of 10 kW leaves its neighbour's car 10 - 7 - 1 = 2 kW."""
    street(files, [CAR | {"from": "16:01"}], [CAR | {"from": "16:01"}], solver, limit_kw=10)
    expect = [{"feeder": "street", "grid_kw": {"max": 10.05}}, draws("home-2", 3, "200s")]
    files.holds([EMPTY, {"at": "0s", "site": "home-1", "load_kw": 0}, SILENT | {"at": "0s"}, replan], expect, "290s")


def test_with_no_plan_a_silent_car_counts_from_when_its_window_opens_until_it_must_be_full(files):
    """It needs 2 minutes from 16:02. A last command could have held it back for one more minute."""
    cars = [CAR | {"from": "16:02", "energy_kwh": 7 / 30}], [CAR]
    street(files, *cars, limit_kw=11, control={"command_lifetime": "1min"})
    expect = [draws("home-2", 8, "20s", "116s"), draws("home-2", 3, "124s", "296s"), draws("home-2", 8, "340s")]
    files.holds([EMPTY, act("10s", "pause"), SILENT], expect, "6min")


def test_a_silent_car_that_its_last_command_held_back_has_room_until_it_is_full(files):
    """It waits for a cheap hour, starts when its command expires, and runs for 2 minutes."""
    price = {"default": 0.3, "periods": [{"from": "16:20", "to": "16:30", "price": 0.29}]}
    tariffs = {"flat": {"import_price": price, "export_price": 0.05}}
    street(files, [CAR | {"energy_kwh": 7 / 30}], [CAR | {"energy_kwh": 3.4}], limit_kw=11, tariffs=tariffs)
    expect = [{"feeder": "street", "from": "10s", "grid_kw": {"max": 11.05}}, draws("home-1", 8, "330s", "400s")]
    files.holds([EMPTY, SILENT], expect, "8min")


@solvers
@replans
def test_a_new_plan_does_not_give_away_the_room_of_the_minutes_that_have_passed(files, solver, replan):
    """The first car needs 6 kW until 16:05, and the 1 kW that is left is under the second one's least power."""
    cars = [CAR | {"energy_kwh": 0.5, "to": "16:05", "min_kw": 1.4}], [CAR | {"energy_kwh": 2.5, "min_kw": 1.4}]
    street(files, *cars, solver)
    seen = files.watch([EMPTY, replan], "5min", lambda service: (planned_kw(service), left_kwh(service)))
    assert seen[200][0].sum() <= 7.001
    assert seen[298][1][0] == approx(0, abs=0.01)


@solvers
@pytest.mark.parametrize(
    "lower",
    [{"limit_kw": 9}, {"limit_kw": 50, "markets": {"events": {"e": EVENT | {"limit_kw": 9}}}}],
    ids=["feeder", "event"],
)
def test_a_lowered_shared_limit_does_not_apply_to_the_minutes_that_have_passed(files, solver, lower):
    """Both cars need their full power throughout, so they take all that the limit leaves."""
    cars = [[CAR | {"energy_kwh": 3.5}]] * 2
    street(files, *cars, solver, limit_kw=16)
    street(files, *cars, solver, name="lower.yaml", **lower)
    reload = {"at": "150s", "service": "reload", "config": "lower.yaml"}
    files.holds([EMPTY, reload], [{"from": "190s", "feeder": "street", "grid_kw": about(9, 0.11)}], "290s")


@solvers
def test_a_lowered_site_limit_does_not_apply_to_the_minutes_that_have_passed(files, solver):
    cars = [CAR | {"energy_kwh": 3.5}], []
    street(files, *cars, solver)
    street(files, *cars, solver, name="lower.yaml", site={"import_limit_kw": 4})
    reload = {"at": "150s", "service": "reload", "config": "lower.yaml"}
    files.holds([EMPTY, reload], [draws("home-1", 4, "190s")], "290s")


@solvers
def test_a_new_plan_leaves_an_unbroken_run_its_full_power(files, solver):
    """The washer's 3 kW leave the car 4 kW, and the car needs all that it can get."""
    washer = CAR | {"max_kw": 3, "energy_kwh": 0.5, "to": "16:10", "unbroken": True}
    street(files, [washer], [CAR | {"energy_kwh": 2.9}], solver)
    assert files.watch([EMPTY, REPLANS["replan"]], "3min", planned_kw)[170] == approx([3, 4], abs=0.01)


@solvers
def test_a_load_that_was_held_off_still_gets_the_energy_of_its_slot(files, solver):
    """It needs 0.14 kWh, or 2 minutes at its least power. An event leaves it only 3 kW until 16:02."""
    markets = {"events": {"e": EVENT | {"to": "2030-06-03T16:02:00Z", "limit_kw": 5}}}
    street(files, [CAR | {"energy_kwh": 0.14, "to": "16:05", "min_kw": 4.2}], [], solver, markets=markets)
    expect = [draws("home-1", 1, "10s", "118s"), draws("home-1", 5.2, "154s", "264s")]
    assert files.watch([EMPTY], "5min", left_kwh, expect)[298][0] == approx(0, abs=0.001)


@solvers
def test_a_load_that_an_event_leaves_short_gets_the_rest_of_the_interval_in_which_it_ends(files, solver):
    """The event leaves it nothing until 16:02. It needs 0.25 kWh, which is 5 kW for the last 3 minutes."""
    markets = {"events": {"e": EVENT | {"to": "2030-06-03T16:02:00Z", "limit_kw": 2}}}
    street(files, [CAR | {"energy_kwh": 0.25, "to": "16:05"}], [], solver, markets=markets)
    expect = [draws("home-1", 1, "10s", "118s"), draws("home-1", 6, "126s", "290s")]
    assert files.watch([EMPTY], "5min", left_kwh, expect)[298][0] == approx(0, abs=0.01)


@pytest.mark.parametrize(("lacking_kwh", "alarm"), [(0.004, "no_alarm"), (0.05, "alarm")])
def test_a_sliver_of_a_need_raises_no_alarm(files, lacking_kwh, alarm):
    """The window opens at 16:01 and holds 0.7 kWh."""
    street(files, [CAR | {"from": "16:01", "to": "16:07", "energy_kwh": 0.7 + lacking_kwh}], [])
    files.holds([EMPTY], [{"at": "30s", alarm: "shortfall"}], "40s")
