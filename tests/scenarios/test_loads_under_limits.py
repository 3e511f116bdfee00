"""Two homes with empty batteries draw 1 kW each, so a limit of 9 kW leaves their cars 7 kW."""

import pytest
from pytest import approx

from tests.support.cues import EVENT, about, act, opt_out

CAR = {"id": "car", "energy_kwh": 3, "max_kw": 7, "from": "16:01", "to": "16:25"}
EMPTY = {"at": "0s", "soc": 0.1}
PAUSED = [EMPTY, act("10s", "pause")]
UPSETS = {
    "alone": [],
    "reload": [{"at": "130s", "service": "reload"}],
    "restart": [{"at": "130s", "service": "hand-over", "for": "4s"}],
}
solvers = pytest.mark.parametrize("solver", ["milp", "sweep"])
upsets = pytest.mark.parametrize("upset", UPSETS.values(), ids=UPSETS)


def street(files, first, second, solver="milp", feeder=(("import_limit_kw", 9),), **keys):
    files.configure(
        sites=[files.site("home-1", loads=first), files.site("home-2", loads=second)],
        planning={"interval": "5min", "horizon": "30min", "solver": solver},
        feeders={"street": dict(feeder)},
        **keys,
    )


def draws(site, kw, start, end=None):
    return {"site": site, "from": start, "grid_kw": about(kw, 0.11)} | ({"to": end} if end else {})


def house(at, kw):
    return {"at": at, "site": "home-1", "load_kw": kw}


def changes_told(result, site):
    commands = result.commands
    told_kw = [load["kw"] for loads in commands["loads"][commands["site"] == site].dropna() for load in loads]
    return [kw for kw, before in zip(told_kw, [None, *told_kw], strict=False) if kw != before]


@solvers
@upsets
@pytest.mark.parametrize(
    "leaving", [opt_out("10s", "home-1"), {"at": "0s", "site": "home-1", "fault": "silence"}], ids=["opt-out", "silent"]
)
def test_a_plan_leaves_room_for_a_car_that_runs_by_itself(files, solver, upset, leaving):
    """The first car takes all 7 kW from 16:00 to 16:15, so the second is planned nothing in the first 15 minutes."""
    early = {"from": "16:00", "to": "16:30"}
    price = {"default": 0.3, "periods": [{"from": "16:00", "to": "16:15", "price": 0.29}]}
    tariffs = {"flat": {"import_price": price, "export_price": 0.05}}
    street(files, [CAR | early | {"energy_kwh": 1.75}], [CAR | early | {"energy_kwh": 1}], solver, tariffs=tariffs)
    plan = files.watch([EMPTY, leaving, *upset], "150s", lambda service: service.step.plan)[148]
    assert plan.problem.load_kw[0, 1] >= 7
    assert plan.loads.load_kw[1].sum() / 12 == approx(1, abs=0.1)
    assert plan.outcome.grid_kw[:, 1].sum() <= 9.01


@solvers
@upsets
def test_a_scheduled_car_gives_way_to_a_neighbour_and_takes_its_power_back(files, solver, upset):
    """The car needs its full power throughout. A neighbour's 5 kW leave it 9 - 5 - 1 = 3 kW."""
    street(files, [], [CAR], solver)
    expect = [draws("home-2", 8, "66s", "98s"), {"from": "106s", "feeder": "street", "grid_kw": {"max": 9.1}}]
    expect += [draws("home-2", 4, "106s", "128s")]
    if not upset:  # a new plan would count on the neighbour's load to last
        expect += [draws("home-2", 4, "128s", "186s"), draws("home-2", 8, "200s")]
    files.holds([EMPTY, house("100s", 5), house("160s", 1), *upset], expect, "4min")


@upsets
@pytest.mark.parametrize(
    "limit", [{}, {"feeder": {"import_limit_kw": 50}, "markets": {"events": {"e": EVENT | {"limit_kw": 9}}}}]
)
def test_in_a_pause_two_cars_share_a_feeders_or_an_events_limit(files, upset, limit):
    street(files, [CAR], [CAR], **limit)
    expect = [{"from": "20s", "grid_kw": {"max": 9.1}}, draws("home-1", 4.5, "66s"), draws("home-2", 4.5, "66s")]
    files.holds([*PAUSED, *upset], [*expect, {"no_alarm": "overload"}], "3min")


@upsets
def test_of_two_cars_with_a_least_power_one_runs_and_they_do_not_take_turns(files, upset):
    street(files, *[[CAR | {"min_kw": 4.1}]] * 2)
    files.holds([*PAUSED, *upset], [draws("home-1", 8, "66s"), draws("home-2", 1, "20s")], "3min")


def test_the_batteries_give_all_that_they_can_before_a_car_is_slowed(files):
    """Under a limit of 2 kW the batteries' 10 kW leave the cars 2 + 10 - 2 = 10 kW."""
    street(files, [CAR], [CAR], feeder={"import_limit_kw": 2})
    result = files.holds([act("10s", "pause")], [draws("home-1", 1, "70s"), draws("home-2", 1, "70s")])
    assert changes_told(result, "home-1")[-1] == approx(5, abs=0.11)


@upsets
def test_an_unbroken_run_waits_for_room_and_then_goes_on(files, upset):
    """The neighbour's 7 kW leave 1 kW, which is too little to start on."""
    street(files, [], [CAR | {"max_kw": 2, "energy_kwh": 0.5, "unbroken": True}])
    steps = [*PAUSED, house("12s", 7), house("150s", 1), house("200s", 7), *upset]
    files.holds(steps, [draws("home-2", 1, "20s", "150s"), draws("home-2", 3, "190s")], "4min")


@pytest.mark.parametrize("lag", ["4s", "8s"])
def test_a_late_meter_does_not_make_a_car_oscillate(files, lag):
    """The neighbour's 5 kW leave the car 3 kW, and its 3 kW then leave it 5 kW."""
    street(files, [], [CAR])
    steps = [*PAUSED, {"at": "0s", "lag": lag}, house("12s", 5), house("120s", 3)]
    result = files.holds(steps, [draws("home-2", 6, "180s")], "5min")
    assert changes_told(result, "home-2")[-3:] == approx([0, 3, 5], abs=0.11)


@solvers
def test_a_run_that_ends_does_not_leave_its_discharge_to_pass_an_export_limit(files, solver):
    """The event takes all 2 kW that the feeder may export. The washer's 4 kW end at 16:02."""
    washer = CAR | {"max_kw": 4, "energy_kwh": 4 / 60, "to": "16:02", "unbroken": True}
    markets = {"events": {"e": EVENT | {"limit_kw": -2}}}
    street(files, [washer], [], solver, feeder={"export_limit_kw": 2}, markets=markets)
    files.holds([], [{"from": "128s", "feeder": "street", "grid_kw": about(-2)}], "3min")


@upsets
@pytest.mark.parametrize("least_kw", [0, 4.1])
def test_the_car_that_leaves_first_is_served_first(files, upset, least_kw):
    """The second car needs 5 kW for its six minutes. Half of the 7 kW would give it 0.35 of its 0.5 kWh."""
    later = CAR | {"energy_kwh": 0.8, "from": "16:00", "to": "16:14", "min_kw": least_kw}
    street(files, [later], [later | {"energy_kwh": 0.5, "from": "16:01", "to": "16:07"}])
    left_kwh = files.watch([*PAUSED, *upset], "14min", lambda service: service.step.loads.counter.left_kwh)
    assert left_kwh[418][1] == approx(0, abs=0.01)
    assert left_kwh[838][0] == approx(0, abs=0.01)


def test_a_load_that_may_be_shed_gives_way_to_one_that_may_not(files):
    """The car needs all 7 kW, although the heater's window closes before its own."""
    street(files, [CAR | {"to": "16:10", "shed_price_per_kwh": 1}], [CAR])
    files.holds(PAUSED, [draws("home-1", 1, "70s"), draws("home-2", 8, "70s")], "3min")


@pytest.mark.parametrize(("car_kw", "battery_kw"), [(3, 4), (7, 1)])
def test_off_grid_a_car_charges_only_if_the_battery_can_carry_it(files, car_kw, battery_kw):
    """The battery gives at most 5 kW, of which the house takes 1."""
    street(files, [CAR | {"max_kw": car_kw}], [])
    cut = {"at": "10s", "site": "home-1", "on_grid": False}
    files.holds([cut], [{"site": "home-1", "from": "70s", "battery_kw": about(battery_kw)}], "2min")
