"""What the daemon counts for the planner. Intervals are an hour, and the battery gives at most 5 kW."""

from types import SimpleNamespace

import numpy as np
import pytest
from pytest import approx

from tests.support.build import BATTERY, MONDAY, settings
from tests.support.parts import report, surroundings
from vpp.control.step import Step
from vpp.metering.wear import WearMeter
from vpp.model.rows import RowMap
from vpp.service.records import Recording
from vpp.storage.state import StateStore

FREE = {"from": "01:00", "to": "04:00", "energy_kwh": 6, "price": 0}
BONUS = {"energy_kwh": 4, "price": 0.2}
HOME = {"id": "home", "export_only_solar": True, "batteries": [BATTERY]}
PLAIN = HOME | {"export_only_solar": False}


class Counted:
    def __init__(self, folder, hour=0.0, start=MONDAY, timezone="UTC", site=HOME, **tariff):
        self._folder, self._start, self._timezone = folder, start, timezone
        self._settings = self._configured([site], tariff)
        self.store = StateStore(self._settings.state_dir)
        around = surroundings(self.store, start + 3600 * hour)
        self._clock, self._step = around.clock, Step(self._settings.portfolio, self._settings.timing, epoch=0)
        self._records = Recording(self._settings, around, self._step, WearMeter(self._step.fleet, 60))

    def _configured(self, sites, tariff):
        tariffs = {"t": {"import_price": 0.3, "export_price": 0.05, **tariff}}
        return settings(self._folder, sites=sites, tariffs=tariffs, timezone=self._timezone)

    def run(self, hours, *grid_kw, pv_kw=0.0):
        """The meter shows these powers in turn, each for a minute."""
        for minute in range(round(60 * hours)):
            now, kw = self._clock.now, grid_kw[minute % len(grid_kw)]
            report(self._step.gate, now - MONDAY, grid_kw=kw, pv_kw=pv_kw)
            self._records.observe(self._step.run(now))
            self._clock.now = now + 60
        return self._records.so_far(self._clock.now)

    def set_clock(self, hour):
        self._clock.now = self._start + 3600 * hour

    def reload(self, sites=(HOME,), **tariff):
        changed = self._configured(sites, tariff)
        change = SimpleNamespace(settings=changed, rows=RowMap.between(self._step.fleet, changed.portfolio.fleet))
        self._records.prepare(change)
        self._records.take(change)
        self._step.serve(changed.portfolio, change.rows)

    def stop(self):
        with pytest.raises(StopIteration):
            self._records.close().send(None)
        self.store.close()


@pytest.fixture
def counted(tmp_path):
    runs = []

    def start(*arguments, **keys):
        runs.append(Counted(tmp_path, *arguments, **keys))
        return runs[-1]

    yield start
    runs[-1].store.close()


def test_an_allowance_counts_only_in_its_window_and_starts_afresh_in_the_next(counted):
    run = counted(import_allowance=FREE)
    assert [run.run(hours, 2).imported_kwh[0] for hours in (1, 1.5, 0.5, 1)] == approx([0, 2, 4, 0])
    run.set_clock(25)
    assert run.run(1, 1).imported_kwh == approx([1])


@pytest.mark.parametrize(("netting", "kwh"), [("interval", (1, 0)), ("instant", (2, 1))])
def test_flows_count_as_the_tariff_nets_them(counted, netting, kwh):
    so_far = counted(1, import_allowance=FREE, export_allowance=BONUS, netting=netting).run(1, 4, -2)
    assert (so_far.imported_kwh[0], so_far.exported_kwh[0]) == approx(kwh)


def test_the_peak_counts_only_in_its_periods_and_outlasts_a_wrong_clock(counted):
    run = counted(peak_price_per_kw=1, peak_periods=[{"from": "01:00", "to": "02:00"}])
    assert [run.run(1, kw).peak_kw[0] for kw in (9, 3, 8)] == [0, 3, 3]
    run.set_clock(24 * 40)
    assert run.run(1, 1).peak_kw == [0]
    run.set_clock(3)
    assert run.run(1, 1).peak_kw == [3]


def test_unsold_pv_ends_at_local_midnight(counted):
    run = counted(20, timezone="Europe/Berlin")
    assert run.run(1, -1, pv_kw=4).unsold_pv_kwh == approx([3])
    assert run.run(1, -2).unsold_pv_kwh == approx([1])
    assert run.run(1, 0).unsold_pv_kwh == [0]


def test_pv_with_no_meter_counts_as_far_as_it_is_seen(counted):
    assert counted().run(1, -2, pv_kw=np.nan).unsold_pv_kwh == approx([0])


def test_both_of_a_repeated_hour_are_in_one_window(counted):
    """In Berlin, 01:00 to 04:00 lasts four hours on 27 October 2030."""
    run = counted(start=MONDAY + 3600 * (293 * 24 - 1), timezone="Europe/Berlin", import_allowance=FREE)
    assert run.run(3, 1).imported_kwh == approx([3])


def test_a_reload_keeps_the_counts_and_a_new_tariff_counts_from_the_next_interval(counted):
    run = counted(1, import_allowance=FREE)
    run.run(1.5, 2, pv_kw=1)
    run.reload([HOME | {"id": "new"}, HOME], import_allowance=FREE | {"from": "04:00", "to": "06:00"})
    so_far = run.run(2.5, 2, pv_kw=1)
    assert so_far.imported_kwh == approx([2, 6])
    assert so_far.unsold_pv_kwh == approx([2.5, 4])


def test_a_restart_goes_on_and_counts_as_export_the_5_minutes_that_a_command_lasts(counted):
    run = counted(1, import_allowance=FREE)
    run.run(1.5, 2, pv_kw=2)
    run.stop()
    so_far = counted(2.6, import_allowance=FREE).run(0.4, 2)
    assert (so_far.imported_kwh[0], so_far.unsold_pv_kwh[0]) == approx((3.8, 3 - 5 * 5 / 60))


def test_a_kill_costs_only_the_time_since_the_last_step(counted):
    """The step at 1:29 has counted 4 kWh and 29 minutes of 2 kW. The start is 2 minutes after it."""
    run = counted()
    run.run(1, 0, pv_kw=4)
    run.run(0.5, 0, pv_kw=2)
    run.store.close()
    assert counted(1 + 31 / 60).run(29 / 60, 0).unsold_pv_kwh == approx([4 + 2 * 29 / 60 - 5 * 2 / 60])


@pytest.mark.parametrize("hour", [1.6, 2.5, 0.9])
def test_a_kill_never_grants_what_was_sold_since_the_last_write(counted, hour):
    """Of 4 kWh, 2.5 are sold in the half hour before it. The clock may also be set back."""
    run = counted()
    run.run(1, 0, pv_kw=4)
    run.run(0.5, -5)
    run.store.close()
    assert counted(hour).run(0, 0).unsold_pv_kwh[0] <= 1.5


def test_a_silent_site_may_have_sold_for_as_long_as_its_command_lasts(counted):
    run = counted()
    run.run(1, 0, pv_kw=4)
    assert run.run(2, np.nan).unsold_pv_kwh == approx([4 - 5 * 5 / 60])


@pytest.mark.parametrize(("hour", "rest_h", "used_kwh"), [(1.5, 0.5, 2.9 + 0.5), (2.1, 0, 2.9)])
def test_a_kill_keeps_what_the_open_interval_has_used_of_an_allowance(counted, hour, rest_h, used_kwh):
    """The step at 1:29 has counted 29 minutes of 6 kW."""
    run = counted(1, site=PLAIN, import_allowance=FREE)
    run.run(0.5, 6)
    run.store.close()
    assert counted(hour, site=PLAIN, import_allowance=FREE).run(rest_h, 1).imported_kwh == approx([used_kwh])


@pytest.mark.parametrize(
    ("hour", "rest_h", "periods", "peak_kw"),
    [
        (1.5, 0.5, {}, (6 + 1) / 2),
        (2.1, 0.1, {}, 6 * 29 / 60),
        (2.1, 0.1, {"peak_periods": [{"from": "02:00", "to": "03:00"}]}, 0),
        (24 * 40, 0.1, {}, 0),
    ],
    ids=["same interval", "next interval", "outside the periods", "next month"],
)
def test_kills_keep_the_open_intervals_part_of_the_peak(counted, hour, rest_h, periods, peak_kw):
    keys = {"site": PLAIN, "peak_price_per_kw": 1, **periods}
    run = counted(1, **keys)
    run.run(0.5, 6)
    run.store.close()
    run = counted(hour, **keys)
    assert run.run(rest_h, 1).peak_kw == approx([peak_kw])
    run.store.close()
    assert counted(hour + rest_h, **keys).run(0, 0).peak_kw == approx([peak_kw])


def test_counts_that_were_stored_with_no_peaks_are_resumed(counted):
    run = counted(1, import_allowance=FREE)
    run.run(0.5, 6)
    run.store.keep_running("counts", {k: v for k, v in run.store.running()["counts"].items() if k != "peaks"})
    run.store.close()
    assert counted(1.5, import_allowance=FREE).run(0.5, 0).imported_kwh == approx([2.9])
