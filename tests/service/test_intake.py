from types import SimpleNamespace

import numpy as np
import pytest
from pytest import approx

from tests.support.build import MONDAY, fleet
from tests.support.parts import surroundings
from vpp.metering.gate import Gate
from vpp.model.aging import Segment
from vpp.model.timing import Timing
from vpp.service.intake import Intake
from vpp_drivers.messages import BatteryReading, Reading


class Bench:
    """Aging costs 0.01 a kWh up to 2 kW, and 0.03 beyond."""

    def __init__(self, **sites):
        around, built = surroundings(), fleet(site=(0, 1), aging=(Segment(0.2, 0.01), Segment(np.inf, 0.03)), **sites)
        self.clock, self.faults, self.points = around.clock, around.faults, around.recorder
        self.gate = Gate(built, 60)
        self.intake = Intake(SimpleNamespace(timing=Timing()), around, self.gate)

    def read(self, after_s, battery_kw=0.0, counter=None, age_s=0, count=1, site="home-0", base_kw=None, **more):
        self.clock.now += after_s
        battery = BatteryReading(0.5, battery_kw, base_kw, charged_kwh=counter and 7.0, discharged_kwh=counter)
        meter = {"grid_kw": 1, "pv_kw": 0} | more
        self.intake.on_reading(site, Reading(self.clock() - age_s, batteries=(battery,) * count, **meter))
        self.intake.admit()

    def aging(self):
        return [point.known_fields().get("aging_cost") for point in self.points if point.measurement == "battery"]

    def in_service(self):
        readings = self.gate.freeze(self.clock())
        return (readings.reporting & readings.on_grid).tolist()


@pytest.mark.parametrize(
    ("first", "second", "cost"),
    [
        ({"battery_kw": 4}, {"after_s": 36, "battery_kw": -4}, 0.01 * 0.08),
        ({"battery_kw": 4}, {"after_s": 3600, "battery_kw": 4}, None),
        ({"battery_kw": 0, "counter": 100}, {"after_s": 3600, "counter": 104}, 0.08),
        ({"battery_kw": 1, "counter": 100}, {"after_s": 2, "battery_kw": 1, "counter": 100.1}, 0.001),
        ({"battery_kw": 1, "counter": 100}, {"after_s": 36, "battery_kw": 1, "counter": 0.5}, 0.0001),
        ({"battery_kw": 1, "counter": 100}, {"after_s": 36, "battery_kw": 1, "counter": 900}, 0.0001),
    ],
    ids=["power", "gap", "counter-across-a-gap", "coarse-counter", "reset-counter", "wild-counter"],
)
async def test_aging_cost_comes_from_counters_else_from_power_and_never_across_a_gap(first, second, cost):
    bench = Bench()
    bench.read(0, **first)
    bench.read(**second)
    assert bench.aging() == [0, cost and approx(cost)]


async def test_a_counter_that_sticks_gives_way_to_power_with_nothing_lost_or_counted_twice():
    bench = Bench()
    for _ in range(61):
        bench.read(60, battery_kw=2, counter=100)
    bench.read(60, battery_kw=2, counter=100.5)
    assert sum(bench.aging()) == approx(0.01 * 2 * 61 / 60)


@pytest.mark.parametrize(
    ("kind", "reading"),
    [
        ("stale_reading", {"age_s": 61}),
        ("stale_reading", {"age_s": -600}),
        ("stale_reading", {"age_s": 5}),
        ("malformed_reading", {"count": 2}),
        ("malformed_reading", {"battery_kw": 3000}),
        ("malformed_reading", {"grid_kw": 3000}),
        ("malformed_reading", {"pv_kw": 3000}),
        ("malformed_reading", {"base_kw": -1000}),
    ],
)
async def test_a_bad_reading_is_counted_and_logged_and_changes_nothing(kind, reading, caplog):
    bench = Bench()
    bench.read(0)
    bench.read(2, **reading)
    assert (bench.faults.counts()[kind], len(bench.aging())) == (1, 1)
    assert bench.gate.last_heard[0] == MONDAY
    assert "home-0" in caplog.text


async def test_a_site_that_is_silent_offline_or_off_grid_leaves_service_and_its_values_are_absent():
    bench = Bench()
    bench.read(0)
    bench.read(0, site="home-1", on_grid=False)
    assert bench.in_service() == [True, False]
    bench.read(61, site="home-1")
    assert bench.in_service() == [False, True]
    assert np.isnan(bench.gate.freeze(bench.clock()).soc[0])
    bench.intake.on_offline("home-1")
    assert bench.in_service() == bench.in_service() == [False, False]
    assert [fault.subject for fault in bench.gate.silences(bench.gate.freeze(bench.clock()))] == ["home-0", "home-1"]


async def test_readings_are_taken_again_after_the_clock_is_set_back():
    bench = Bench()
    bench.read(0)
    bench.read(-3600)
    assert bench.in_service()[0]


async def test_two_readings_of_one_site_between_steps_are_both_recorded_and_the_later_one_holds():
    bench = Bench()
    for seconds in (0, 1):
        bench.intake.on_reading("home-0", Reading(MONDAY + seconds, 1 + seconds, 0, (BatteryReading(0.5, 0),)))
    bench.intake.admit()
    assert [point.fields["grid_kw"] for point in bench.points if point.measurement == "site"] == [1, 2]
    assert bench.gate.freeze(MONDAY + 1).grid_kw[0] == 2


def believed(bench, readings):
    """Sends each reading 10 s after the last, and returns whether each was admitted."""
    verdicts = []
    for values in readings:
        before = bench.gate.admitted
        bench.read(10, **values)
        verdicts.append(bench.gate.admitted > before)
    return verdicts


def drawing(grid_kw, true_kw, count):
    return [{"grid_kw": grid_kw, "imported_kwh": 500 + n * true_kw / 360, "exported_kwh": 0} for n in range(count)]


async def test_a_nights_load_in_watts_is_refused_since_the_counters_do_not_show_it():
    bench = Bench()
    assert not any(believed(bench, drawing(grid_kw=300, true_kw=0.3, count=1500)))
    assert "grid_kw is 300, too much for a home; is it in watts?" in bench.faults.present()[0].detail


async def test_a_large_flow_is_believed_once_the_counters_have_shown_it_and_from_then_on():
    verdicts = believed(Bench(), [*drawing(120, 120, count=8), *drawing(1, 1, count=2), *drawing(120, 0, count=2)])
    assert verdicts == [False] * 5 + [True] * 7


async def test_with_no_counters_a_large_flow_is_believed_unless_the_site_has_lately_sent_watts():
    bench = Bench()
    assert believed(bench, [{"grid_kw": 300}, {"battery_kw": 2000}, {"grid_kw": 300}, {"grid_kw": 20}]) == [1, 0, 0, 1]
    bench.clock.now += 24 * 3600
    assert believed(bench, [{"grid_kw": 300}]) == [True]


async def test_a_large_flow_is_believed_at_once_where_the_sites_limit_allows_for_it():
    assert all(believed(Bench(import_limit_kw=100), drawing(180, 180, count=2)))


async def test_a_limit_lifts_the_outer_bound_too():
    assert believed(Bench(import_limit_kw=800), drawing(700, 700, count=1)) == [True]


async def test_counters_that_stay_at_zero_are_no_evidence_for_long():
    unused = {"grid_kw": 120, "imported_kwh": 0, "exported_kwh": 0}
    assert believed(Bench(), [unused] * 15) == [False] * 13 + [True] * 2


async def test_a_site_whose_will_comes_as_it_reconnects_stays_in_service_unless_a_step_has_missed_it():
    bench = Bench()
    bench.read(0)
    bench.intake.on_offline("home-0")
    bench.intake.on_online("home-0")
    assert bench.in_service()[0]

    bench.intake.on_offline("home-0")
    bench.gate.silences(bench.gate.freeze(bench.clock()))
    bench.intake.on_online("home-0")
    assert not bench.in_service()[0]  # until its next reading
