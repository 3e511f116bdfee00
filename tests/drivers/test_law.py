import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from vpp_drivers.law import Bands, Room, battery_power
from vpp_drivers.messages import BatteryCommand, Command, Signal
from vpp_drivers.net_load import NetLoadEstimator
from vpp_drivers.simulator.home import Battery


def power(bands, net_kw, room=None, regulation=0, reserve=0, held=(0, 0), **site):
    command = Command(1, 1, 0, tuple(BatteryCommand(*band, *held, 0, 1) for band in bands), **site)
    room = Room(*np.array(room or [(5, 5)] * len(bands), dtype=float).T)
    return battery_power(
        Bands.of(command), np.array([float(net_kw)]), room, Signal(0, regulation, reserve).shares
    ).tolist()


@pytest.mark.parametrize(
    ("bands", "net_kw", "more", "expected"),
    [
        ([(-5, 5)], 3, {}, [3]),
        ([(-5, 0)], 3, {}, [0]),
        ([(-5, -2)], -3, {}, [-3]),
        ([(2, 2)], 0, {}, [2]),
        ([(-5, 5)], 3, {"grid_target_kw": 1}, [2]),
        ([(-5, 5), (-5, 5)], 3, {}, [1.5, 1.5]),
        ([(-4, 4), (-2, 2)], 3, {}, [2, 1]),
        ([(-5, 5), (-5, 5)], 3, {"room": [(5, 0), (5, 5)]}, [0, 3]),
        ([(-5, -2), (-5, 5)], 1, {}, [-2, 0]),
        ([(2, 5), (-5, 5)], 0, {}, [2, 0]),
        ([(-3, 3)], 1, {"held": (2, 1), "regulation": -1}, [-1]),
        ([(-2, 2)], 1, {"held": (2, 1), "regulation": 0.5, "reserve": 1}, [3]),
        ([(-5, -5)], 4, {"import_limit_kw": 6}, [-2]),
        ([(0, 0)], 9, {"import_limit_kw": 6}, [3]),
        ([(-5, -4), (0, 0)], 7, {"import_limit_kw": 6}, [0.5, 0.5]),
        ([(5, 5)], -2, {"export_limit_kw": 3}, [1]),
        ([(0, 0)], 20, {"import_limit_kw": 6}, [5]),
    ],
)
def test_the_law_gives_the_worked_values(bands, net_kw, more, expected):
    assert power(bands, net_kw, **more) == approx(expected)


kw = st.floats(0, 10)


@given(st.lists(st.tuples(kw, kw, kw, kw), min_size=1, max_size=3), st.floats(-20, 20), kw, kw)
def test_batteries_stay_in_their_room_never_oppose_and_keep_any_limit_in_reach(batteries, net_kw, imports, exports):
    room = [(charge, discharge) for _, _, charge, discharge in batteries]
    bands = [(-low, high) for low, high, _, _ in batteries]
    result = np.array(power(bands, net_kw, room, import_limit_kw=imports, export_limit_kw=exports))
    charge, discharge = np.array(room).T
    assert ((result >= -charge - 1e-9) & (result <= discharge + 1e-9)).all()
    assert result.min() > -1e-9 or result.max() < 1e-9
    assert -max(exports, -net_kw - charge.sum()) - 1e-9 <= net_kw - result.sum()
    assert net_kw - result.sum() <= max(imports, net_kw - discharge.sum()) + 1e-9


def follow_meter(loads_kw, lag_steps):
    estimator, grids, powers = NetLoadEstimator(1), [0.0] * 6, [0.0]
    for step, load_kw in enumerate(loads_kw):
        grids.append(load_kw - powers[-1])
        powers.append(estimator.update(2 * step, np.array([grids[-1 - lag_steps]]), np.array([powers[-1]]))[0])
    return np.array(powers[1:])


@pytest.mark.parametrize("lag_steps", range(6))
def test_a_meter_that_lags_by_up_to_ten_seconds_causes_no_overshoot(lag_steps):
    loads_kw = np.repeat([0, 3, 1], 20)
    assert follow_meter(loads_kw, lag_steps) == approx(np.concatenate([np.zeros(lag_steps), loads_kw])[:60])


def test_a_prompt_meter_is_followed_promptly_even_just_after_a_move():
    loads_kw = [0, 3, 3, 5, 5, 2, 2]
    assert follow_meter(loads_kw, 0) == approx(loads_kw)


@pytest.mark.parametrize("lag_steps", range(6))
def test_a_noisy_load_is_not_amplified(lag_steps):
    loads_kw = 2 + np.random.default_rng(1).uniform(-0.3, 0.3, 500)
    assert np.abs(follow_meter(loads_kw, lag_steps)[20:] - 2).max() < 0.9


@given(st.lists(st.floats(-5, 5), max_size=20))
def test_a_simulated_battery_conserves_energy(powers_kw):
    battery = Battery(10, 5, 5, soc=0.5, charge_efficiency=0.9, discharge_efficiency=0.8, aging=[(np.inf, 0.02)])
    for battery.power_kw in powers_kw:
        battery.run(hours=0.5)
    assert 10 * battery.soc == approx(5 + 0.9 * battery.charged_kwh - battery.discharged_kwh / 0.8, abs=1e-9)
    assert battery.aging_cost == approx(0.02 * (battery.charged_kwh + battery.discharged_kwh))


@given(st.floats(-9, 9), st.floats(0, 1), st.floats(0, 0.6), st.floats(1, 3600))
def test_a_simulated_battery_keeps_to_the_same_room_as_the_law(power_kw, soc, min_soc, hold_s):
    battery = Battery(10, 3, 5, soc=soc, max_soc=0.9)
    battery.aim_for(power_kw, min_soc, hold_s)
    room = Room(3, 5).within(soc, min_soc, 0.9, 10, hold_s)
    assert battery.power_kw == approx(np.clip(power_kw, -room.charge_kw, room.discharge_kw))
