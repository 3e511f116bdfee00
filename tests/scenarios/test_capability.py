"""Offers and delivery go by one view of what the fleet can do."""

import pytest
from pytest import approx

from tests.support.cues import about, act, floors, offers, opt_out, override

BLOCK = "reserve", 300


@pytest.mark.parametrize("solver", ["milp", "sweep"])
@pytest.mark.parametrize(
    ("steps", "most_kw"),
    [
        ([{"at": "210s", "fault": "silence"}], 0),
        ([{"at": "100s", "on_grid": False}], 0),
        ([opt_out("239s", "home-1"), opt_out("239s", "home-2")], 0),
        ([floors("100s", 1)], 0),
        ([{"at": "0s", "available_kw": 1}], 4),
        ([{"at": "230s", "available_kw": 1}], 4),
    ],
    ids=["silent", "off grid", "opted out", "floors", "derated", "derated after the plan"],
)
def test_an_offer_is_no_more_than_the_fleet_can_hold_at_its_gate(files, solver, steps, most_kw):
    planning = {"interval": "5min", "horizon": "30min", "solver": solver}
    files.selling("reserve", {"max_offer_kw": 9}, planning=planning, sites=[files.site(f"home-{n}") for n in (1, 2)])
    assert files.watch([], "244s", offers)[242] == {BLOCK: approx(9, abs=0.1)}
    assert files.watch(steps, "244s", offers)[242].get(BLOCK, 0) <= most_kw


def test_a_call_reaches_the_sites_without_a_break_when_the_control_period_is_long(files):
    files.selling("reserve", control={"period": "30s"}, sites=[files.site("home-1")])
    result = files.holds([{"at": "305s", "call": 1}], [{"from": "330s", "grid_kw": about(-4)}], "9min")
    soc = result.trace["soc"].to_numpy()
    assert soc[11] - soc[17] > 5 * 180 / 3600 / 10  # 5 kW all along, and not only at the samples


def test_one_home_that_reports_watts_leaves_the_fleets_delivery_true(files):
    files.selling("regulation", sites=[files.site(f"home-{n}") for n in (1, 2, 3)])
    steps = [{"at": "0s", "signal": 0.5}, {"at": "310s", "site": "home-1", "misreport": {"base_kw": 1000}}]
    expect = [{"from": "315s", "site": "home-1", "alarm": "bad_messages"}]
    seen = files.watch(steps, "7min", lambda service: service.last.controlled.deliveries.get("regulation"), expect)
    assert all(0 <= seen[second].delivered_kw <= 2.1 for second in range(310, 420, 2))
    assert seen[418].delivered_kw == approx(2, abs=0.1)


@pytest.mark.parametrize("solver", ["milp", "sweep"])
def test_an_offer_counts_the_room_that_an_overridden_site_takes_of_its_feeder(files, solver):
    """The feeder may export 4 kW. The homes draw 2 kW and the override gives 5 kW, which leaves 1 kW to offer."""
    planning = {"interval": "5min", "horizon": "30min", "solver": solver}
    sites, street = [files.site("home-1"), files.site("home-2")], {"street": {"export_limit_kw": 4}}
    files.selling("regulation", {"max_offer_kw": 10}, sites=sites, feeders=street, planning=planning)
    steps = [override("10s", "home-1", 5), act("1min", "replan")]
    seen = files.watch(steps, "8min", offers, [{"no_alarm": "missed_award"}])
    assert seen[260]["regulation", 300] == approx(3, abs=0.15)  # half of the way from -5 kW to 1 kW


@pytest.mark.parametrize("solver", ["milp", "sweep"])
@pytest.mark.parametrize("false", [{"grid_kw": 1000}, {"soc": 100}], ids=["watts", "percent"])
def test_a_site_that_obeys_unheard_is_not_taken_to_leave_room_on_its_feeder(files, solver, false):
    """Its last reading is older than its command. In watts it is heard again whenever it is released, at 0 W."""
    planning = {"interval": "5min", "horizon": "30min", "solver": solver}
    sites, street = [files.site("home-1"), files.site("home-2")], {"street": {"import_limit_kw": 3}}
    files.configure(sites=sites, feeders=street, planning=planning)
    steps = [floors("60s", 0.95), {"at": "60s", "site": "home-1", "misreport": false}]
    files.holds(steps, [{"from": "10s", "feeder": "street", "grid_kw": {"max": 3.1}}], "5min")


@pytest.mark.parametrize("solver", ["milp", "sweep"])
@pytest.mark.parametrize(("pv_kw", "neighbours_pv_kw"), [(3, 3), (6, 2)])
def test_a_battery_that_may_not_charge_from_the_grid_is_no_room_for_a_neighbours_pv(
    files, solver, pv_kw, neighbours_pv_kw
):
    """The feeder may export nothing. The full neighbour's roof may supply its own 2 kW, and what home-1 imports."""
    planning = {"interval": "5min", "horizon": "30min", "solver": solver}
    sites = [
        files.site("home-1", pv_curtailable=True, may_charge_from_grid=False),
        files.site("home-2", pv_curtailable=True),
    ]
    files.configure(sites=sites, feeders={"street": {"export_limit_kw": 0}}, planning=planning)
    steps = [
        {"at": "0s", "site": "home-1", "soc": 0.1, "load_kw": 4, "pv_kw": pv_kw},
        {"at": "0s", "site": "home-2", "soc": 1, "load_kw": 2, "pv_kw": 4.5},
    ]
    expect = [
        {"from": "30s", "feeder": "street", "grid_kw": about(0)},
        {"from": "30s", "site": "home-1", "pv_kw": about(pv_kw)},
        {"from": "30s", "site": "home-2", "pv_kw": about(neighbours_pv_kw)},
    ]
    files.holds(steps, expect, still=False)
