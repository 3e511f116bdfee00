"""What the direct driver does about owners, faults and its neighbours."""

import asyncio
import socket
import time
from dataclasses import replace

import pytest
from pytest import approx

from tests.support.build import MONDAY
from tests.support.rig import Rig, SettingsInMemory, profile_of, rig
from tests.support.servers import free_port
from vpp.demo.run import SteppedClock
from vpp_drivers.direct.saved_settings import SavedSettings
from vpp_drivers.direct.settings_file import SettingsFile
from vpp_drivers.direct.setup import BatterySetup, SiteSetup
from vpp_drivers.errors import DeviceError, InputError, RefusedError
from vpp_drivers.modbus.link import Address, Link
from vpp_drivers.simulator.direct_home import DirectHome, Endpoint, modbus_servers
from vpp_drivers.simulator.home import Battery, Home

MODE, RESERVE, OUT_RATE, IN_RATE, TIMER, GRID_CHARGING = 40348, 40350, 40355, 40356, 40358, 40360


def words(r, *addresses):
    return [r.bench.get(address)[0] for address in addresses]


async def test_a_timer_that_someone_clears_is_set_again():
    async with rig("sunspec-124") as r:
        await r.cycle((-1, -1))
        r.bench.put(TIMER, [0])
        await r.cycle()
        r.wait(61)
        assert not r.bench.forced


@pytest.mark.parametrize("crash", [False, True])
async def test_a_reserve_that_the_owner_raises_is_obeyed_reported_and_kept(crash):
    async with rig("sunspec-124") as r:
        await r.cycle((2, 2))
        r.bench.put(RESERVE, [8000])
        if crash:
            await r.crash()
        await r.cycle((2, 2))
        assert (words(r, OUT_RATE), r.readings[-1].batteries[0].reserve_soc) == ([0], 0.8)
        await r.release()
        assert words(r, RESERVE, TIMER, GRID_CHARGING) == [8000, 0, 0]


@pytest.mark.parametrize(("in_rate", "left"), [(3000, [1, 3000]), (0x10000 - 3000, [0, 10_000])])
async def test_the_owners_own_limit_is_put_back_but_a_leftover_forced_power_is_not(in_rate, left):
    async with rig("sunspec-124") as r:
        r.bench.put(MODE, [1])
        r.bench.put(IN_RATE, [in_rate])
        await r.cycle((-4, -4))
        await r.release()
        assert words(r, MODE, IN_RATE) == left


async def test_nothing_is_written_unless_the_owners_settings_are_saved_and_a_full_disk_does_not_stop_a_release():
    def full(*_):
        raise OSError("no space")

    async with rig("sunspec-124") as r:
        r.settings_store.keep_device_record = full
        await r.cycle((-1, -1))
        assert (r.bench.writes, "cannot be saved" in r.faults[0]) == ([], True)
        del r.settings_store.keep_device_record
        await r.cycle()
        r.settings_store.keep_device_record = full
        await r.release()
        assert words(r, MODE, RESERVE, TIMER, GRID_CHARGING) == [0, 0, 0, 0]


async def test_the_flash_budget_holds_through_restarts_and_never_blocks_a_release():
    async with rig("solaredge") as r:
        for _ in range(10):
            await r.cycle((-1, -1))
            await r.crash()
            await r.release()
        assert (r.bench.flash_writes, r.bench.forced, words(r, 0xE004)) == (24, False, [1])
        assert "budget of 24 writes" in r.faults[-1]
        assert r.readings[-1].batteries[0].available_charge_kw == 0
        r.wait(86_400)
        assert await r.cycle((-1, -1)) == approx(-1)


async def test_a_fight_over_a_stored_setting_ends_within_the_budget():
    async with rig("solaredge") as r:
        await r.cycle((-1, -1))
        for _ in range(40):
            r.bench.put(0xE005, [0])
            await r.cycle()
        assert (20 <= r.bench.flash_writes <= 24, r.bench.forced) == (True, False)


@pytest.mark.parametrize("fault", ["ignore-writes", "reversed-sign"])
@pytest.mark.parametrize("family", ["sungrow", "sma"])
async def test_a_device_that_disobeys_is_reported_released_and_tried_again_later(family, fault):
    async with rig(family, load_kw=4) as r:
        r.bench.home.demand = lambda t: (4 + t % 7 / 100, 1)
        r.bench.fault(fault)
        await r.cycle((-2, -2))
        await r.run(80)
        assert "was told -2.00 kW and gives" in r.faults[0]
        assert (r.bench.forced, r.readings[-1].batteries[0].available_discharge_kw) == (False, 0)
        r.bench.clear_faults()
        r.wait(900)
        assert await r.cycle() == approx(-2)


async def test_a_battery_that_tapers_near_full_is_not_blamed():
    async with rig("sungrow", soc=0.96, taper=True) as r:
        await r.cycle((-5, -5))
        assert max(await r.run(200)) > -2
        assert r.faults == []


async def test_a_timer_that_is_acknowledged_and_ignored_stops_the_forcing_before_it_starts():
    async with rig("sunspec-124") as r:
        r.bench.fault("ignore-writes")
        await r.cycle((-1, -1))
        await r.run(10)
        assert "no dependable revert timer" in r.faults[0]
        assert [write.address for write in r.bench.writes] == [TIMER]


async def test_a_frozen_meter_releases_the_battery_until_it_moves_again():
    async with rig("sunspec-124") as r:
        await r.cycle((0, 0))
        await r.run(4)
        r.bench.fault("frozen-meter")
        await r.cycle((-5, 5))
        powers_kw = await r.run(60)
        assert (r.bench.forced, max(powers_kw) < 4.1) == (False, True)
        assert "the meter is frozen" in r.faults[-1]
        r.bench.clear_faults()
        await r.cycle()
        assert r.bench.forced


async def test_frozen_readings_are_absent_until_they_move_again():
    async with rig("kostal") as r:
        await r.cycle((-1, -1))
        r.bench.fault("frozen")
        await r.cycle((2, 2))
        await r.run(60)
        count = len(r.readings)
        await r.run(10)
        assert (len(r.readings), "the readings are frozen" in r.faults[-1]) == (count, True)
        r.bench.clear_faults()
        await r.cycle()
        assert len(r.readings) == count + 1


async def test_a_frozen_soc_is_absent_once_a_tenth_of_the_capacity_has_flowed():
    async with rig("sungrow") as r:
        r.bench.put(13022, [500])
        r.step_s = 15
        await r.cycle((4, 4))
        await r.run(1200)
        assert "state of charge is frozen" in r.faults[0]
        assert r.readings[-1].time - MONDAY == approx(900, abs=45)


@pytest.mark.parametrize("fault", ["reboot", "drop", "exception", "second-controller"])
@pytest.mark.parametrize("family", ["sunspec-124", "solaredge", "sungrow", "huawei"])
async def test_after_a_fault_it_forces_again_with_few_writes_to_flash(family, fault):
    async with rig(family, profile_of(family, reply_s=0.25)) as r:
        await r.cycle((-4, -4))
        flash_writes = r.bench.flash_writes
        r.bench.fault(fault, 3.5 * r.step_s)
        assert (await r.run(60))[-1] == approx(-4)
        assert r.bench.flash_writes == flash_writes


async def test_off_grid_it_gives_the_owner_the_reserve_back():
    async with rig("sunspec-704") as r:
        await r.cycle((-1, -1))
        r.bench.home.on_grid = False
        await r.cycle()
        assert (r.readings[-1].on_grid, r.settings_store["home/0"]["held"]) == (False, False)


async def test_two_unlike_inverters_cover_the_load_once_and_keep_the_import_limit():
    clock, port, families = SteppedClock(MONDAY), free_port(), ("sungrow", "sunspec-704")
    first, second, meter = (Address("127.0.0.1", port, unit) for unit in (1, 2, 9))
    home = Home([Battery(10, 5, 5), Battery(10, 5, 5)], lambda _: (3, 1), MONDAY, step_s=1)
    site = DirectHome(home, list(map(Endpoint, families, (first, second))), clock, meter=meter, meter_positive="export")
    (server,) = modbus_servers([site])
    await server.start()
    batteries = tuple(BatterySetup(a, profile_of(f), 10, 5, 5) for a, f in zip((first, second), families, strict=True))
    r = Rig(site, clock, SiteSetup("home", batteries, meter, "export"))
    try:
        assert [await r.cycle((-5, 5)), await r.cycle(), await r.cycle()] == approx([2, 2, 2])
        await r.cycle((-5, -2), import_limit_kw=7)
        await r.cycle()
        home.demand = lambda _: (11, 1)
        await r.cycle()
        assert (home.grid_kw, server.connections) == (approx(7, abs=0.01), 1)
    finally:
        await r.driver.close()
        await server.close()


async def test_a_silent_device_does_not_hold_up_another():
    with socket.create_server(("127.0.0.1", 0)) as mute:
        async with rig("sunspec-124") as r:
            silent = replace(r.setup.batteries[0], address=Address("127.0.0.1", mute.getsockname()[1]))
            r.driver = r.new_driver(SiteSetup("silent", (silent,)))
            r.on_fault = lambda *_: r.faults.append(len(r.readings))
            await r.cycle()
            assert r.faults == [1]


async def test_a_dead_unit_rests_so_that_the_live_ones_on_its_host_do_not_wait():
    asked = []

    async def only_unit_1(reader, writer):
        while request := await reader.read(12):
            asked.append(request[6])
            if request[6] == 1:
                writer.write(request[:4] + bytes([0, 5, 1, 3, 2, 0, 42]))
        writer.close()

    clock = SteppedClock(time.time())
    async with await asyncio.start_server(only_unit_1, "127.0.0.1", 0) as server:
        link = Link(*server.sockets[0].getsockname(), clock)
        link.allow(2, 0)
        for seconds in (2, 2, 2, 2, 30):
            clock.now += seconds
            assert await link.read(1, 0, 1) == [42]
            with pytest.raises(DeviceError):
                await link.read(2, 0, 1)
        link.close()
    assert asked == [1, 2, 1, 2, 1, 1, 1, 2]


def test_a_gateways_records_survive_it_and_are_for_one_process(tmp_path):
    settings_store = SettingsFile(tmp_path)
    settings_store.keep_device_record("home/0", {"held": True, "owners": {"mode": 1}})
    with pytest.raises(InputError, match="another vpp"):
        SettingsFile(tmp_path)
    settings_store.close()
    assert SettingsFile(tmp_path).held_devices() == ["home/0"]


def refusing(r, reads=(), writes=()):
    """Make the device answer these addresses with an exception."""
    link = r.driver._wiring.link(r.bench.address)

    def guard(act, refused):
        async def guarded(unit, address, *more):
            if address in refused:
                raise RefusedError(f"refused {address}")
            return await act(unit, address, *more)

        return guarded

    link.read, link.write = guard(link.read, reads), guard(link.write, writes)


@pytest.mark.parametrize(("family", "meter"), [("victron", 820), ("sma", 30865)])
async def test_a_meter_that_refuses_to_be_read_does_not_keep_the_battery_forced(family, meter):
    async with rig(family) as r:
        await r.cycle((-3, -3))
        refusing(r, reads=[meter])
        await r.release()
        assert (r.bench.forced, r.settings_store["home/0"]["held"]) == (False, False)


@pytest.mark.parametrize(
    ("family", "stored"), [("victron", 2901), ("solaredge", 0xE004), ("sunspec-124", GRID_CHARGING)]
)
async def test_a_release_that_is_ignored_is_repeated_until_it_holds(family, stored):
    async with rig(family) as r:
        owners = words(r, stored)
        await r.cycle((-3, -3))
        r.bench.fault("ignore-writes", 25)
        await r.release()
        assert ("is not released" in r.faults[0], r.settings_store["home/0"]["held"]) == (True, True)
        await r.run(60)
        assert (r.bench.forced, words(r, stored), r.settings_store["home/0"]["held"]) == (False, owners, False)


async def test_a_device_that_refuses_writes_leaves_the_offers_is_still_read_and_gets_its_settings_back():
    async with rig("victron") as r:
        refusing(r, writes=[2716])
        await r.cycle((-3, -3))
        await r.run(60)
        assert (len(r.readings), r.readings[-1].batteries[0].available_charge_kw) == (31, 0)
        assert (words(r, 2901), r.settings_store["home/0"]["held"]) == ([0], False)


async def test_a_refused_write_is_not_counted_against_the_flash():
    async with rig("huawei") as r:
        refusing(r, writes=[47087])
        await r.cycle((-3, -3))
        await r.run(120)
        assert r.settings_store["home/0"]["flash_writes"] == []


async def test_a_phase_that_goes_missing_is_not_counted_as_zero():
    async with rig("victron") as r:
        await r.cycle()
        r.bench.put(821, [0x8000])
        await r.cycle()
        assert (len(r.readings), "no longer gives a value for grid_l2" in r.faults[0]) == (1, True)


async def test_a_dc_rating_is_not_exceeded_after_conversion():
    async with rig("huawei", battery={"conversion_efficiency": 0.97}) as r:
        assert (await r.cycle((5, 5)), r.faults) == (approx(5), [])


async def test_saved_settings_follow_their_device_when_the_list_is_reordered():
    first, second = (BatterySetup(Address("192.0.2.7", 502, unit), profile_of("huawei"), 10, 5, 5) for unit in (1, 2))
    settings_store = SettingsInMemory()
    for number, saved_settings in enumerate(SavedSettings.of_site(SiteSetup("home", (first, second)), settings_store)):
        await saved_settings.take({"grid_charging": number})
    assert [
        c.owners["grid_charging"] for c in SavedSettings.of_site(SiteSetup("home", (second, first)), settings_store)
    ] == [1, 0]


async def test_a_device_is_read_again_within_a_moment_only_if_its_command_or_the_signal_has_changed():
    async with rig("sunspec-704") as r:
        await r.cycle((0, 0), regulation_kw=2, signal=0.5)
        r.step_s = 0.01
        assert (await r.cycle(signal=0.5), len(r.readings)) == (approx(1), 1)
        assert (await r.cycle(signal=1), len(r.readings)) == (approx(2), 2)
        assert (await r.cycle((1, 1), regulation_kw=2, signal=1), len(r.readings)) == (approx(3), 3)
        r.step_s = 0.1
        assert (await r.cycle(signal=1), len(r.readings)) == (approx(3), 4)
        r.step_s = 0
        await r.release()
        assert not r.bench.forced
