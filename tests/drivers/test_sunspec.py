"""The Modbus driver over real sockets. Expected register words are from the SunSpec model definitions."""

import re
import socket
from contextlib import asynccontextmanager
from dataclasses import replace

import pytest
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice
from pytest import approx

from tests.support.build import MONDAY
from tests.support.servers import free_port
from vpp.simulation.demo import SteppedClock
from vpp.storage.state import StateStore
from vpp_drivers.messages import BatteryCommand, Command, Signal
from vpp_drivers.modbus.driver import ModbusDriver
from vpp_drivers.modbus.link import Address, DeviceError, Link
from vpp_drivers.modbus.profiles import PROFILES
from vpp_drivers.modbus.site import BatterySetup, SiteSetup
from vpp_drivers.modbus.sunspec import discover
from vpp_drivers.simulator.home import Battery, Home
from vpp_drivers.simulator.modbus_home import ModbusHome, listen

both = pytest.mark.parametrize("profile", ["sunspec-124", "sunspec-704"])


class Bench:
    """One simulated home with a 3 kW load and 1 kW of PV, and a driver that listens to this object."""

    def __init__(self, folder, profiles, **options):
        self.clock, self.store, port = SteppedClock(MONDAY), StateStore(folder), free_port()
        wiring = (BatterySetup(Address("127.0.0.1", port, n + 1), p, 10, 5, 5) for n, p in enumerate(profiles))
        self.setup = SiteSetup("home", tuple(wiring), **options)
        self.home = Home([Battery(10, 5, 5, min_soc=0.05) for _ in profiles], lambda _: (3, 1), MONDAY, 2)
        self.site = ModbusHome(self.setup, self.home, self.clock)
        self.registers = self.site.inverters[0].map
        self.readings, self.troubles = [], []
        self.driver = self.new_driver()

    def new_driver(self, *others):
        return ModbusDriver([*others, self.setup], self.store, self, self.clock, revert_s=60)

    def on_reading(self, site, reading):
        self.readings.append(reading)

    def on_trouble(self, kind, site, detail):
        self.troubles.append(detail)

    def wait(self, seconds):
        self.clock.now += seconds
        self.site.step()

    async def cycle(self, band=None, lasts_s=300, **site):
        self.wait(2)
        batteries = (BatteryCommand(*(band or (0, 0)), 0, 0, 0.2, 1),) * len(self.home.batteries)
        commands = {} if band is None else {"home": Command(1, 1, self.clock() + lasts_s, batteries, **site)}
        self.driver.dispatch(commands, Signal(self.clock()))
        await self.driver.drain()
        return sum(battery.power_kw for battery in self.home.batteries)


@asynccontextmanager
async def bench(folder, *profiles, **options):
    made = Bench(folder, profiles, **options)
    (made.server,) = await listen([made.site])
    try:
        yield made
    finally:
        await made.driver.close()
        await made.server.shutdown()
        made.store.close()


@both
@pytest.mark.parametrize("positive", [None, "export"])
async def test_it_reads_soc_power_and_the_meter_with_its_sign(tmp_path, profile, positive):
    async with bench(tmp_path, profile, meter_positive=positive) as b:
        await b.cycle((-1.5, -1.5))
        await b.cycle()
        reading = b.readings[-1]
        assert (reading.grid_kw, reading.batteries[0].battery_kw) == approx((3.5, -1.5))
        assert reading.batteries[0].soc == approx(b.home.batteries[0].soc, abs=1e-4)
        assert reading.pv_kw == (1 if profile == "sunspec-124" else None)


async def test_model_124_gets_the_timer_the_window_and_the_floor_and_the_owner_gets_all_back(tmp_path):
    async with bench(tmp_path, "sunspec-124") as b:

        def words():
            return {offset: b.registers.get(124, offset) for offset in (5, 7, 12, 13, 15, 17)}

        owners = words()
        await b.cycle((-2.5, -2.5))
        assert words() == {5: 3, 7: 2000, 12: 0x10000 - 5000, 13: 5000, 15: 60, 17: 1}
        await b.cycle((0, 0), lasts_s=-1)
        assert words() == owners == {5: 0, 7: 500, 12: 10_000, 13: 10_000, 15: 0, 17: 0}
        assert not b.store.held_devices()


async def test_model_704_gets_watts_and_a_timer_that_hands_control_back(tmp_path):
    async with bench(tmp_path, "sunspec-704") as b:
        b.registers.put(704, 30, 1)
        await b.cycle((-2.5, -2.5))
        assert [b.registers.get(704, n) for n in (22, 23, 24, 25, 30, 31, 32)] == [1, 1, 0xFFFF, 0xF63C, 0, 0, 60]
        await b.cycle((0, 0), lasts_s=-1)
        assert [b.registers.get(704, n) for n in (22, 30, 32)] == [0, 1, 0]


async def test_model_704_falls_back_to_percent(tmp_path):
    async with bench(tmp_path, "sunspec-704") as b:
        b.registers.put(704, 24, 0x8000_0000, size=2)
        assert await b.cycle((-1, -1)) == approx(-1)
        assert (b.registers.get(704, 23), b.registers.get(704, 28, signed=True)) == (0, -200)


@both
async def test_a_steady_command_outlives_the_timer_and_a_dead_driver_does_not(tmp_path, profile):
    async with bench(tmp_path, profile) as b:
        await b.cycle((-1, -1))
        for _ in range(60):
            b.wait(1)
            assert b.site.commanded
            await b.cycle()
        b.wait(60)
        assert (b.site.commanded, b.home.grid_kw) == (False, approx(0))


@both
async def test_the_timer_never_outlasts_the_command(tmp_path, profile):
    async with bench(tmp_path, profile) as b:
        await b.cycle((-1, -1), lasts_s=7)
        b.wait(7)
        assert not b.site.commanded


async def test_the_owners_settings_survive_a_crash(tmp_path):
    async with bench(tmp_path, "sunspec-124") as b:
        await b.cycle((-1, -1))
        await b.driver.close()
        b.driver = b.new_driver()
        await b.cycle()
        assert [b.registers.get(124, offset) for offset in (5, 7, 15, 17)] == [0, 500, 0, 0]


async def test_a_timer_that_someone_clears_is_set_again(tmp_path):
    async with bench(tmp_path, "sunspec-124") as b:
        await b.cycle((-1, -1))
        b.registers.put(124, 15, 0)
        await b.cycle()
        b.wait(60)
        assert not b.site.commanded


@pytest.mark.parametrize("crash", [False, True])
async def test_a_reserve_that_the_owner_raises_is_obeyed_reported_and_kept(tmp_path, crash):
    async with bench(tmp_path, "sunspec-124") as b:
        await b.cycle((2, 2))
        b.registers.put(124, 7, 8000)
        if crash:
            await b.driver.close()
            b.driver = b.new_driver()
        await b.cycle((2, 2))
        assert (b.registers.get(124, 12), b.readings[-1].batteries[0].reserve_soc) == (0, 0.8)
        await b.cycle((0, 0), lasts_s=-1)
        assert [b.registers.get(124, offset) for offset in (7, 15, 17)] == [8000, 0, 0]


@pytest.mark.parametrize(("in_rate", "left"), [(3000, [1, 3000]), (-3000, [0, 10_000])])
async def test_the_owners_own_limit_is_put_back_but_a_leftover_forced_power_is_not(tmp_path, in_rate, left):
    async with bench(tmp_path, "sunspec-124") as b:
        b.registers.put_all(124, {5: 1, 13: in_rate})
        await b.cycle((-4, -4))
        await b.cycle((0, 0), lasts_s=-1)
        assert [b.registers.get(124, offset) for offset in (5, 13)] == left


async def test_a_frozen_meter_releases_the_battery_until_it_moves_again(tmp_path):
    async with bench(tmp_path, "sunspec-124") as b:
        await b.cycle((-5, 5))
        refresh, b.site.meter.refresh = b.site.meter.refresh, lambda: b.site.meter.map.put(203, 18, 500)
        powers_kw = [await b.cycle() for _ in range(30)]
        assert (b.site.commanded, max(powers_kw) < 3.1) == (False, True)
        assert "the meter is frozen" in b.troubles[-1]
        b.site.meter.refresh = refresh
        await b.cycle()
        assert b.site.commanded


async def test_two_inverters_cover_the_load_once_and_keep_the_import_limit(tmp_path):
    async with bench(tmp_path, "sunspec-124", "sunspec-704") as b:
        assert [await b.cycle((-5, 5)), await b.cycle(), await b.cycle()] == approx([2, 2, 2])
        await b.cycle((-5, -2), import_limit_kw=7)
        await b.cycle()
        b.home.demand = lambda _: (11, 1)
        await b.cycle()
        assert b.home.grid_kw == approx(7, abs=0.01)


@pytest.mark.parametrize("allowed", [False, True])
async def test_a_device_with_no_timer_is_forced_only_with_permission(tmp_path, allowed):
    async with bench(tmp_path, "sunspec-704", allow_no_watchdog=allowed) as b:
        b.registers.put(704, 31, 0xFFFF_FFFF, size=2)
        await b.cycle((-1, -1))
        assert b.site.commanded == allowed
        assert allowed or (
            "no working revert timer" in b.troubles[0] and b.readings[0].batteries[0].available_charge_kw == 0
        )


async def test_a_battery_is_released_when_its_meter_stops_giving_values(tmp_path):
    async with bench(tmp_path, "sunspec-124") as b:
        await b.cycle((-1, -1))
        b.site.meter.refresh = lambda: b.site.meter.map.put(203, 18, 0x8000)
        for _ in range(3):
            await b.cycle()
        assert (b.site.commanded, len(b.readings)) == (False, 1)
        assert "no value for W of model 203" in b.troubles[0]


async def test_it_reconnects_to_a_device_that_restarted_and_forces_it_again(tmp_path):
    async with bench(tmp_path, "sunspec-124") as b:
        await b.cycle((-4, -4))
        await b.server.shutdown()
        await b.cycle()
        b.registers.put_all(124, {5: 0, 15: 0, 17: 0})
        (b.server,) = await listen([b.site])
        assert await b.cycle() == approx(-4)
        assert (b.registers.get(124, 15), len(b.troubles)) == (60, 1)


async def test_a_silent_device_does_not_hold_up_another(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as mute:
        async with bench(tmp_path, "sunspec-124") as b:
            silent = replace(b.setup.batteries[0], address=Address("127.0.0.1", mute.getsockname()[1]))
            b.driver = b.new_driver(SiteSetup("silent", (silent,)))
            b.on_trouble = lambda *_: b.troubles.append(len(b.readings))
            await b.cycle()
            assert b.troubles == [1]


@asynccontextmanager
async def captured(path):
    words = {int(a): int(w, 16) for a, w in re.findall(r"\[(\d+)\]:\s*0x([0-9A-Fa-f]+)", path.read_text())}
    data = [SimData(address, values=word, datatype=DataType.REGISTERS) for address, word in words.items()]
    address = Address("127.0.0.1", free_port())
    server, link = (
        ModbusTcpServer(SimDevice(1, data), address=(address.host, address.port)),
        Link(address.host, address.port),
    )
    await server.serve_forever(background=True)
    try:
        yield await discover(link, address)
    finally:
        link.close()
        await server.shutdown()


@pytest.mark.parametrize(
    ("name", "watts"), [("fronius_ig", 45), ("solaredge", 24_767), ("sma_no_battery", 14_470), ("veris_meter", 6540)]
)
async def test_captures_of_real_devices_give_their_known_power(shared, name, watts):
    async with captured(shared / "data" / "sunspec" / f"{name}.txt") as device:
        assert await device.need(101, 102, 103, 111, 113, 203).value("W") == approx(watts)


async def test_an_inverter_with_model_124_and_no_battery_is_not_taken_for_one(shared):
    async with captured(shared / "data" / "sunspec" / "sma_no_battery.txt") as device:
        with pytest.raises(DeviceError, match="no value for ChaState"):
            await (await PROFILES["sunspec-124"](device)).measure()


async def test_a_real_700_series_device_gives_its_soc(shared):
    async with captured(shared / "data" / "sunspec" / "outback_700.txt") as device:
        assert (await (await PROFILES["sunspec-704"](device)).measure()).battery.soc == 1
