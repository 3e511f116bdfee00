import numpy as np
import pytest
from pytest import approx

from tests.support.build import MONDAY, fleet
from vpp.demo.run import SteppedClock
from vpp.faults import FaultLog
from vpp.model.aging import Segment
from vpp.service.telemetry import Telemetry
from vpp_drivers.messages import BatteryReading, Reading


class Bench:
    """Aging costs 0.01 a kWh up to 2 kW, and 0.03 beyond."""

    def __init__(self):
        self.clock, self.faults, self.points = SteppedClock(MONDAY), FaultLog(), []
        built = fleet(site=(0, 1), aging=(Segment(0.2, 0.01), Segment(np.inf, 0.03)))
        self.telemetry = Telemetry(built, 60, self.clock, self.faults, self.points.extend)

    def read(self, after_s, battery_kw=0.0, counter=None, age_s=0, count=1, site="home-0", grid_kw=1, **more):
        self.clock.now += after_s
        battery = BatteryReading(0.5, battery_kw, charged_kwh=counter and 7.0, discharged_kwh=counter)
        self.telemetry.on_reading(site, Reading(self.clock() - age_s, grid_kw, 0, (battery,) * count, **more))

    def aging(self):
        return [point.known_fields().get("aging_cost") for point in self.points if point.measurement == "battery"]

    def in_service(self):
        return self.telemetry.freeze(self.clock()).in_service.tolist()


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
def test_aging_cost_comes_from_counters_else_from_power_and_never_across_a_gap(first, second, cost):
    bench = Bench()
    bench.read(0, **first)
    bench.read(**second)
    assert bench.aging() == [0, cost and approx(cost)]


def test_a_counter_that_sticks_gives_way_to_power_with_nothing_lost_or_counted_twice():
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
    ],
)
def test_a_bad_reading_is_counted_and_logged_and_changes_nothing(kind, reading, caplog):
    bench = Bench()
    bench.read(0)
    bench.read(2, **reading)
    assert (bench.faults.counts()[kind], len(bench.aging())) == (1, 1)
    assert bench.telemetry.reading_time("home-0") == MONDAY
    assert "home-0" in caplog.text


def test_a_site_that_is_silent_offline_or_off_grid_leaves_service_and_its_values_are_absent():
    bench = Bench()
    bench.read(0)
    bench.read(0, site="home-1", on_grid=False)
    assert bench.in_service() == [True, False]
    bench.read(61, site="home-1")
    assert bench.in_service() == [False, True]
    assert np.isnan(bench.telemetry.freeze(bench.clock()).soc[0])
    bench.telemetry.on_offline("home-1")
    assert bench.in_service() == bench.in_service() == [False, False]
    assert bench.faults.counts()["silent_site"] == 2


def test_readings_are_taken_again_after_the_clock_is_set_back():
    bench = Bench()
    bench.read(0)
    bench.read(-3600)
    assert bench.in_service()[0]
