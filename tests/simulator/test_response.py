"""Delay, ramp, meter lag, taper and coarse SOC, on a Sungrow that starts by covering a load of 1 kW."""

import pytest

DISCHARGE_5_KW = [(13050, 0xBB), (13051, 5000), (13049, 2)]


def test_the_power_waits_for_the_delay_and_then_ramps(start, power_after):
    bench, wire = start("sungrow", delay_s=2, ramp_s=5)
    wire.send(DISCHARGE_5_KW)
    assert [power_after(bench, 1) for _ in range(7)] == [1, 1, 2, 3, 4, 5, 5]


def test_the_meter_lags(start, clock):
    _, wire = start("sungrow", meter_lag_s=10)
    wire.send(DISCHARGE_5_KW)
    clock.now += 9.9
    assert [wire.read(address, function=4) for address in (5213, 13009)] == [[5000], [0]]
    clock.now += 0.2
    assert wire.read(13009, function=4) == [4000]


@pytest.mark.parametrize(("soc", "direction", "power_kw"), [(0.95, 0xAA, -2.5), (0.02, 0xBB, 1), (0.95, 0xBB, 5)])
def test_the_power_tapers_towards_full_and_empty(start, power_after, soc, direction, power_kw):
    bench, wire = start("sungrow", taper=True, soc=soc)
    wire.send([*DISCHARGE_5_KW, (13050, direction)])
    assert power_after(bench) == power_kw


def test_the_state_of_charge_is_coarse(start):
    assert start("sungrow", soc=0.637, soc_step=0.05)[1].read(13022, function=4) == [650]
