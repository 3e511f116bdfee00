"""A night through the dispatcher, a real broker and the simulator, on a clock that waits for them."""

import json
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from tests.loads.test_planning_loads import EVENING, night
from vpp.config.loading import load_settings
from vpp.demo import run as demo
from vpp.service.dispatcher import Dispatcher
from vpp.service.live import live_surroundings
from vpp.simulation.homes import SimulatedFleet
from vpp_drivers.messages import BatteryCommand, Command, LoadCommand
from vpp_drivers.mqtt.protocol import decode_command, encode

STEP_S = 300
CONTROL = {"period": "5min", "command_lifetime": "20min", "stale_after": "15min"}
SMALL = {"capacity_kwh": 1, "max_charge_kw": 0.001, "max_discharge_kw": 0.001}


async def hourly_kwh(config, prepare=lambda home: None, hours=8):
    settings, clock = load_settings(config), demo.SteppedClock(EVENING - STEP_S)
    homes, drawn_kwh = SimulatedFleet(settings, clock, STEP_S), []
    (site,) = homes.sites.values()
    site.home.demand = lambda _: (1, 0)
    prepare(site)
    await homes.start()
    dispatcher = Dispatcher(settings, live_surroundings(settings, clock))
    try:
        await demo._connect(dispatcher, homes)
        for step in range(12 * hours + 1):
            clock.now += STEP_S
            await demo._step(dispatcher, homes, settings, clock.now)
            drawn_kwh += [site.home.loads[0].drawn_kwh] * (step % 12 == 0)
    finally:
        await dispatcher.stop()
        await homes.close()
    return np.diff(drawn_kwh)


def say_nothing_of_loads(site):
    publish = site.port.publish
    site.port.publish = lambda topic, payload: publish(
        topic, json.dumps(json.loads(payload) | {"loads": None}).encode()
    )


def need_less(site):
    site.home.loads[0].energy_kwh = 9


@pytest.mark.parametrize(
    ("prepare", "expected_kwh"),
    [
        (lambda site: None, [0, 0, 0, 7, 7, 3, 0, 0]),
        (say_nothing_of_loads, [0, 0, 0, 7, 7, 3, 0, 0]),
        (need_less, [0, 0, 0, 2, 7, 0, 0, 0]),
    ],
)
async def test_the_simulated_car_charges_in_the_cheapest_hours(broker, tmp_path, prepare, expected_kwh):
    config = night(tmp_path, battery=SMALL, mqtt={"url": broker.url}, control=CONTROL)
    assert await hourly_kwh(config, prepare) == approx(expected_kwh, abs=0.01)


async def test_a_car_gives_way_to_the_import_limit_and_charges_by_itself_once_its_command_expires(broker, tmp_path):
    settings = load_settings(night(tmp_path, battery=SMALL, mqtt={"url": broker.url}))
    clock = demo.SteppedClock(EVENING)
    (site,) = SimulatedFleet(settings, clock, 1).sites.values()
    band = BatteryCommand(0, 0, 0, 0, 0, 1)
    site.command = Command(1, 1, EVENING + 60, (band,), import_limit_kw=4, loads=(LoadCommand("car", 5),))
    site.step()
    assert (site.home.loads[0].power_kw, site.home.grid_kw) == approx((3, 4), abs=0.002)
    clock.now += 61
    site.step()
    assert site.home.loads[0].power_kw == 7


def test_the_key_is_only_in_a_command_that_has_loads():
    plain = Command(1, 1, EVENING, (BatteryCommand(0, 0, 0, 0, 0, 1),))
    loaded = replace(plain, loads=(LoadCommand("car", 7),))
    assert ("loads" in json.loads(encode(plain)), decode_command(encode(loaded))) == (False, loaded)
    assert json.loads(encode(loaded))["loads"] == [{"id": "car", "kw": 7}]
