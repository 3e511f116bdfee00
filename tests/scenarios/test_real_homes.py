"""Control keeps each term of a real home, judged by the simulator's truth. A home starts at 80 % with 1 kW of load."""

from collections import Counter

import numpy as np
import pytest
from pytest import approx

from tests.scenarios.conftest import BATTERY
from tests.support.cues import about, act, floors, opt_out, override, site_pages
from vpp.scenarios.runner import run_scenario

NO_ALARM = {"no_alarm": "any"}
CAR = {"id": "car", "energy_kwh": 7, "max_kw": 7, "from": "16:00", "to": "17:00"}
UPSETS = {
    "alone": [],
    "no plan": [act("0s", "pause")],
    "reload": [{"at": "70s", "service": "reload"}],
    "restart": [{"at": "70s", "service": "hand-over", "for": "4s"}],
}
upset = pytest.mark.parametrize("upset", UPSETS.values(), ids=UPSETS)


def home(files, battery=(), tariff=(), worth=0.15, more=(), **keys):
    """Configures one home, in whose plans a stored kWh has this worth."""
    files.configure(
        sites=[files.site("home-1", batteries=[BATTERY | dict(battery)], **keys)],
        tariffs={"flat": {"import_price": 0.3, "export_price": 0.05, **dict(tariff)}},
        planning={"interval": "5min", "horizon": "30min", "terminal_value_per_kwh": worth},
        **dict(more),
    )


def why(service):
    return site_pages(service)["home-1"].why


def kwh(result, power_kw):
    """Sums a power that has a value at each sample, which are 2 s apart."""
    assert len(power_kw) == len(result.trace)
    return np.cumsum(power_kw.to_numpy()) * 2 / 3600


@upset
def test_a_hybrid_stores_what_it_would_clip_and_sells_the_rest(files, upset):
    """Export earns more than a stored kWh is worth, so only the 3 kW that cost nothing are stored."""
    home(files, tariff={"export_price": 0.25}, inverter_limit_kw=5)
    stored = {"battery_kw": about(-3, 0.55)} if upset is not UPSETS["no plan"] else {}
    files.holds(
        [{"at": "0s", "soc": 0.1}, {"at": "20s", "pv_kw": 8}, *upset], [{"from": "40s", "pv_kw": about(8), **stored}]
    )


def test_a_hybrid_that_is_fully_taken_up_by_the_house_still_stores_what_it_would_clip(files):
    home(files, inverter_limit_kw=3)
    steps = [{"at": "0s", "soc": 0.3, "load_kw": 5, "pv_kw": 5}]
    seen = files.watch(steps, "100s", why, [{"from": "40s", "pv_kw": about(5), "grid_kw": about(2)}, NO_ALARM])
    assert "charging at 2.0 kW: it stores the PV that its inverter cannot pass" in seen[90]


def test_a_hybrid_stores_what_it_would_clip_while_a_neighbour_delivers_a_bid(files):
    """During a bid no battery may charge more than before. This one charged at 3.5 kW, and now needs only 1.5."""
    hybrid = files.site("home-1", inverter_limit_kw=3, pv_curtailable=True)
    bids = {"spot_price": 50, "price": 900, "block": "5min", "max_offer_kw": 2}
    files.configure(sites=[hybrid, files.site("home-2")], markets={"balancing": bids})
    steps = [
        {"at": "0s", "site": "home-1", "soc": 0.22, "pv_kw": 4.5},
        {"at": "430s", "site": "home-1", "load_kw": 3.2},
    ]
    files.holds(steps, [{"site": "home-1", "from": "500s", "pv_kw": {"min": 4.2}}], "590s")


@pytest.mark.parametrize("limit", [{"inverter_limit_kw": 4}, {"export_limit_kw": 3, "curtails_at_export_limit": True}])
def test_pv_that_a_meter_cannot_show_is_found_on_modbus(files, limit):
    home(files, tariff={"export_price": 0.25}, driver=files.modbus("sungrow"), **limit)
    steps = [{"at": "0s", "soc": 0.1}, {"at": "10s", "pv_kw": 6}]
    files.holds(steps, [{"from": "100s", "pv_kw": about(6), "battery_kw": about(-2, 0.6)}, NO_ALARM], "3min")


@pytest.mark.parametrize(
    "keys",
    [
        {"export_limit_kw": 3, "pv_curtailable": True},
        {"export_limit_kw": 3, "curtails_at_export_limit": True},
        {"export_limit_kw": 3, "curtails_at_export_limit": True, "driver": "modbus"},
        {"inverter_limit_kw": 4},
    ],
    ids=["commanded", "self-holding", "self-holding on Modbus", "hybrid"],
)
def test_a_planned_sale_gives_way_to_pv_that_nobody_forecast(files, keys):
    keys = keys | ({"driver": files.modbus("sungrow")} if "driver" in keys else {})
    home(files, tariff={"import_price": 0.5, "export_price": 0.4}, worth=0.1, **keys)
    expect = [
        {"at": "20s", "grid_kw": about(-3, 0.55)},
        {"from": "270s", "pv_kw": about(4), "battery_kw": about(0, 0.55)},
        NO_ALARM,
    ]
    files.holds([{"at": "30s", "pv_kw": 4}], expect, "290s")


def test_a_discharge_that_hides_all_pv_under_a_limit_of_zero_gives_way(files):
    home(files, export_limit_kw=0, curtails_at_export_limit=True, driver=files.modbus("sungrow"))
    expect = [{"at": "40s", "pv_kw": about(0)}, {"from": "4min", "pv_kw": about(3), "battery_kw": about(-2, 0.55)}]
    files.holds([{"at": "30s", "pv_kw": 3}], [*expect, NO_ALARM], "290s")


def test_at_night_a_home_that_may_not_export_is_probed_ever_more_rarely(files):
    """Each probe imports for a moment. One every two minutes would make eight."""
    home(files, export_limit_kw=0, curtails_at_export_limit=True, driver=files.modbus("sungrow"))
    importing = files.run(duration="16min").trace.grid_kw.to_numpy() > 0.2
    assert 1 <= np.count_nonzero(importing[1:] & ~importing[:-1]) <= 3


def test_pv_over_an_export_limit_is_stored_although_export_pays_more(files):
    home(files, tariff={"export_price": 0.25}, export_limit_kw=3, pv_curtailable=True)
    expect = [{"from": "30s", "pv_kw": about(8), "battery_kw": about(-4), "grid_kw": about(-3)}, NO_ALARM]
    files.holds([{"at": "0s", "soc": 0.1}, {"at": "10s", "pv_kw": 8}], expect)


@pytest.mark.parametrize("limit", [{"inverter_limit_kw": 4}, {"export_limit_kw": 3, "curtails_at_export_limit": True}])
def test_a_full_battery_beside_cut_pv_is_trusted_and_its_roof_is_not_taken_for_smaller(files, limit):
    home(files, **limit)
    seen = files.watch(
        [{"at": "0s", "soc": 1, "pv_kw": 7}, {"at": "100s", "pv_kw": 2}],
        "2min",
        lambda service: (service.last.controlled.curtailing[0], why(service)),
        [{"from": "10s", "to": "98s", "pv_kw": about(4)}, NO_ALARM],
    )
    assert (seen[90][0], seen[118][0]) == (True, False)
    assert seen[90][1].endswith("Its inverter is at a limit, and cuts any further PV by itself.")


def test_only_its_own_share_of_the_pv_takes_up_the_inverter(files):
    home(files, inverter_limit_kw=4, inverter_pv_share=0.25)
    expect = [{"from": "20s", "battery_kw": about(3), "pv_kw": about(4)}, NO_ALARM]
    assert (
        "what the PV leaves"
        in files.watch([{"at": "0s", "pv_kw": 4}, override("5s", "home-1", 5)], "90s", why, expect)[80]
    )


@pytest.mark.parametrize("order", [override("5s", "home-1", -5), floors("5s", 1)], ids=["override", "floor"])
def test_an_order_charges_no_faster_than_the_inverter_can_draw(files, order):
    home(files, inverter_input_limit_kw=2)
    expect = [{"from": "20s", "to": "88s", "battery_kw": about(-2)}, {"from": "100s", "battery_kw": about(-3.5)}]
    seen = files.watch([order, {"at": "90s", "pv_kw": 1.5}], "2min", why, [*expect, NO_ALARM])
    assert "takes only what its inverter can draw" in seen[80]


@pytest.mark.parametrize("driver", ["mqtt", "modbus"])
def test_a_battery_in_its_taper_is_asked_for_no_more_than_it_takes(files, driver):
    taper = {"charge_taper": [{"above_soc": 0.5, "max_charge_kw": 1.5}]}
    home(files, taper, **({"driver": files.modbus()} if driver == "modbus" else {}))
    expect = [{"at": "20s", "battery_kw": about(-5)}, {"from": "60s", "battery_kw": about(-1.5), "commanded": True}]
    files.holds([{"at": "0s", "soc": 0.495}, override("2s", "home-1", -5)], [*expect, NO_ALARM], "3min")


def test_a_taper_that_cannot_keep_an_export_limit_is_no_disobedience(files):
    taper = {"charge_taper": [{"above_soc": 0.5, "max_charge_kw": 1.5}]}
    home(files, taper, export_limit_kw=1, driver=files.modbus())
    expect = [{"from": "20s", "battery_kw": about(-1.5), "commanded": True}, {"no_alarm": "disobedient_device"}]
    files.holds([{"at": "0s", "soc": 0.6, "pv_kw": 7}], expect)


def test_the_standby_draw_is_counted_once_beside_a_profile(files):
    rows = "".join(f"2030-06-03T{hour}:00:00Z,1,0\n" for hour in range(14, 19))
    (files.folder / "profiles.csv").write_text(f"time,load_kw,pv_kw\n{rows}")
    home(files, {"standby_kw": 0.3}, more={"profiles": {"file": "profiles.csv"}})
    expect = [{"to": "18s", "battery_kw": about(1.3, 0.01)}, {"from": "24s", "battery_kw": about(2.3, 0.01)}]
    files.holds([{"at": "20s", "load_kw": 2}], expect, "30s", still=False)


def test_a_battery_rests_below_the_power_that_pays_for_its_running_loss(files):
    """A stored kWh is worth 0.15, so running costs 0.015 an hour. Covering gains about 0.12 a kWh: 0.125 kW pays."""
    home(files, {"running_loss_kw": 0.1})
    steps = [{"at": "0s", "load_kw": 0.08}, {"at": "100s", "load_kw": 0.3}]
    expect = [
        {"from": "64s", "to": "98s", "battery_kw": about(0, 0.001)},
        {"from": "106s", "battery_kw": about(0.3, 0.01)},
    ]
    assert "running would lose more than it gains" in files.watch(steps, "2min", why, [*expect, NO_ALARM])[90]


def test_a_load_that_wavers_round_the_least_power_makes_no_chatter(files):
    home(files, {"running_loss_kw": 0.1})
    steps = [{"at": f"{s}s", "load_kw": 0.2 if s % 8 else 0.05} for s in range(0, 280, 4)]
    assert len(files.run(steps, duration="280s").commands) <= 8  # five are refreshes


@upset
def test_a_car_that_may_not_use_the_battery_is_supplied_by_the_grid(files, upset):
    home(files, loads=[CAR | {"may_use_battery": False}])
    expect = [{"from": "10s", "to": "98s", "battery_kw": about(1)}, {"from": "106s", "battery_kw": about(2)}]
    seen = files.watch(
        [*upset, {"at": "100s", "load_kw": 2}],
        "2min",
        why,
        [*expect, {"from": "10s", "grid_kw": {"min": 6.8, "max": 8.1}}],
    )
    assert "it may not supply car" in seen[118]


def test_neither_a_feeders_limit_nor_an_override_nor_an_opt_out_feeds_that_car(files):
    home(files, loads=[CAR | {"may_use_battery": False}], more={"feeders": {"street": {"import_limit_kw": 4}}})
    expect = [{"from": "10s", "battery_kw": about(1)}, {"from": "70s", "commanded": False}]
    files.holds([act("0s", "pause"), override("20s", "home-1", 5), opt_out("60s", "home-1")], expect, "80s")


@pytest.mark.parametrize(
    ("step", "battery_kw"), [({"pv_kw": 3}, 0), ({"pv_kw": 7}, -2), ({"on_grid": False}, 5)], ids=str
)
def test_by_itself_a_home_gives_that_car_its_pv_first_and_its_battery_only_in_a_power_cut(files, step, battery_kw):
    home(files, loads=[CAR | {"may_use_battery": False, "max_kw": 4, "energy_kwh": 4}])
    files.holds(
        [opt_out("0s", "home-1"), {"at": "4s", **step}], [{"from": "10s", "battery_kw": about(battery_kw)}], "20s"
    )


@pytest.mark.parametrize(("limit_kw", "grid_kw"), [(6, 6), (3, 0)])
def test_an_import_limit_slows_that_car_or_stops_it_below_its_least_power(files, limit_kw, grid_kw):
    home(files, loads=[CAR | {"may_use_battery": False, "min_kw": 4.1}], import_limit_kw=limit_kw)
    result = files.holds([act("0s", "pause")], [{"from": "24s", "battery_kw": about(1), "grid_kw": about(grid_kw)}])
    assert len(result.commands) <= 6


def test_a_site_stops_a_load_that_its_import_limit_would_hold_below_its_least_power(files):
    home(files, loads=[CAR | {"min_kw": 4.1}], import_limit_kw=9)
    steps = [{"at": "0s", "soc": 0.1}, {"at": "40s", "load_kw": 6}]
    files.holds(steps, [{"at": "30s", "grid_kw": {"min": 7}}, {"from": "42s", "grid_kw": about(6)}], "1min")


@pytest.mark.parametrize(
    "upset",
    [
        [],
        [{"at": "430s", "service": "reload"}],
        [{"at": "430s", "service": "kill", "for": "4s"}],
        [{"at": "430s", "service": "hand-over", "for": "4s"}],
        [act("430s", "pause")],
    ],
    ids=["alone", "reload", "restart", "hand-over", "no plan"],
)
def test_a_site_exports_no_more_than_its_pv_has_made(files, upset):
    """Five minutes of 6 kW make 0.5 kWh, which are stored. The order alone would then export 1.3 kWh."""
    home(files, export_only_solar=True)
    steps = [{"at": "0s", "for": "300s", "pv_kw": 6}, override("300s", "home-1", 5), *upset]
    result = files.holds(steps, [{"at": "310s", "grid_kw": about(-4)}], "25min")
    sold_kwh, made_kwh = kwh(result, (-result.trace["grid_kw"]).clip(lower=0)), kwh(result, result.trace["pv_kw"])
    assert (sold_kwh <= made_kwh + 1e-3).all()
    assert sold_kwh[-1] > 0.44


@pytest.mark.parametrize(
    "upset",
    [[], [{"at": "14min", "service": "hand-over", "for": "6min"}], [{"at": "580s", "service": "kill", "for": "10min"}]],
    ids=["alone", "hand-over", "kill"],
)
def test_the_days_pv_cannot_be_sold_after_local_midnight(files, upset):
    """It is 23:45 in Kathmandu at 18:00 UTC. A command lasts 5 minutes, so the last that sells is given by 23:55."""
    home(files, export_only_solar=True, more={"timezone": "Asia/Kathmandu"})
    steps = [{"at": "0s", "soc": 0.3, "for": "8min", "pv_kw": 6}, override("9min", "home-1", 3), *upset]
    script = files.script(
        steps, [{"at": "570s", "grid_kw": about(-2)}, {"from": "15min", "grid_kw": about(0, 0.01)}], "21min"
    )
    script.write_text(script.read_text().replace("T16:", "T18:"))
    seen = Counter()

    def read_why(stage):
        if stage.service.dispatcher is not None:
            seen.update([why(stage.service.dispatcher)])

    result = run_scenario(files.config, script, in_memory=True, on_sample=read_why)
    assert result.passed, result
    assert any("no more than its PV has made today" in sentence for sentence in seen)


def test_a_paid_import_is_not_stored_by_a_battery_that_may_take_only_pv(files):
    home(files, tariff={"import_price": -0.2, "export_price": -0.3}, may_charge_from_grid=False, pv_curtailable=True)
    trace = files.run([{"at": "0s", "soc": 0.3, "pv_kw": 3}], duration="6min").trace[5:]
    assert not ((trace["battery_kw"] < -0.05) & (trace["grid_kw"] > 0.05)).any()
    assert trace["grid_kw"].min() > -0.05


def test_a_peak_is_capped_only_in_its_periods(files):
    """A stored kWh is worth more than the import price, so the battery gives only what the peak asks for."""
    peak = {"peak_price_per_kw": 10, "peak_periods": [{"from": "16:05", "to": "17:00"}]}
    home(files, tariff=peak, worth=0.31)
    steps = [{"at": at, "for": "60s", "load_kw": 4} for at in ("200s", "400s")]
    expect = [
        {"from": "210s", "to": "250s", "grid_kw": about(4)},
        {"from": "410s", "to": "450s", "grid_kw": {"max": 2}},
    ]
    files.holds(steps, expect, "460s")


def test_a_free_allowance_is_used_before_the_battery(files):
    """The house takes under 1 of the 3 free kWh, so the full battery rests until the window closes."""
    allowance = {"from": "16:00", "to": "16:15", "energy_kwh": 3, "price": 0}
    home(files, tariff={"import_allowance": allowance})
    steps = [{"at": "0s", "soc": 1}, {"at": "30s", "load_kw": 3}]
    expect = [{"from": "10s", "to": "890s", "battery_kw": about(0)}, {"from": "910s", "grid_kw": about(0)}]
    files.holds(steps, expect, "16min")


@pytest.mark.parametrize(
    ("price", "sign"), [({"import_price": 0.01, "export_price": 0}, -1), ({"export_price": 0.29}, 1)]
)
def test_a_reported_derating_shapes_the_whole_plan(files, price, sign):
    home(files, {"charge_taper": [{"above_soc": 0.4, "max_charge_kw": 3}]}, tariff=price)
    steps = [{"at": "0s", "soc": 0.5}, {"at": "100s", "available_kw": 1}]
    seen = files.watch(steps, "310s", lambda service: service.step.plan and service.step.plan.schedule.battery_kw[0])
    assert min(sign * seen[90]) > 2.9
    assert sign * seen[308] == approx([1] * 6, abs=0.01)


@pytest.mark.parametrize(
    ("keys", "signal"),
    [
        ({"inverter_input_limit_kw": 1}, -1),
        ({"batteries": [BATTERY | {"charge_taper": [{"above_soc": 0.5, "max_charge_kw": 1}]}]}, -1),
        ({"export_only_solar": True}, 1),
        ({"loads": [CAR | {"may_use_battery": False}]}, 1),
    ],
    ids=["input limit", "taper", "solar only", "car"],
)
def test_an_award_is_delivered_within_a_homes_terms(files, keys, signal):
    """Each term holds the first home to 1 kW in the signal's direction, and its neighbour can give the rest."""
    files.selling("regulation", sites=[files.site("home-1", **keys), files.site("home-2")])
    bound = {"max": 1.05} if signal > 0 else {"min": -1.05}
    expect = [{"from": "10s", "site": "home-1", "battery_kw": bound}, {"no_alarm": "disobedient_device"}]
    steps = [{"at": "0s", "signal": 0}, {"at": "320s", "signal": signal}]
    seen = files.watch(steps, "400s", lambda service: service.last.controlled.deliveries.get("regulation"), expect)
    assert seen[390].delivered_kw == approx(4 * signal, abs=0.1)
