"""Each family's commands, timer and refusals. Left alone, the battery covers a load of 1 kW."""

import pytest

from tests.support.servers import free_port
from vpp_drivers.modbus.link import Address
from vpp_drivers.simulator.direct_home import DirectHome, Endpoint, modbus_servers
from vpp_drivers.simulator.home import Battery, Home

DER = 40277  # model 704, after models 1 (66), 701 (153) and 702 (50)
FLOAT_2000, FLOAT_MINUS_2000 = [0, 0x44FA], [0, 0xC4FA]  # low word first

# What charges at 2 kW with a timer of 60 s, and the writes to flash that it takes.
CHARGE = {
    "sunspec-124": ([(40360, 1), (40358, 60), (40355, [-4000, 4000]), (40348, 3)], 2),
    "sunspec-124-float": ([(40370, 1), (40368, 60), (40365, -4000), (40358, 2)], 2),
    "sunspec-704": ([(DER + 31, [0, 60]), (DER + 23, [1, -1, -2000]), (DER + 22, 1)], 0),
    "sma": ([(40151, [0, 802]), (40149, [-1, -2000])], 0),
    "solaredge": ([(0xE004, [4, 1]), (0xE00A, 7), (0xE00B, [60, 0]), (0xE00E, FLOAT_2000), (0xE00D, 3)], 3),
    "sungrow": ([(13049, 3), (13050, 0xAA), (13051, 2000), (13079, 60)], 0),
    "huawei": ([(47087, 1), (47247, [0, 2000]), (47083, 1), (47246, 0), (47100, 1)], 1),
    "kostal": ([(1034, FLOAT_MINUS_2000)], 0),
}
STAYS = {
    "sunspec-124": [(40360, 1), (40355, [-4000, 4000]), (40348, 3)],
    "sunspec-704-percent": [(DER + 28, -400), (DER + 22, 1)],
    "sungrow": [(13049, 2), (13050, 0xAA), (13051, 2000), (13079, 60)],
    "victron": [(2716, [0, 3000])],
}


@pytest.mark.parametrize("family", CHARGE)
def test_a_command_lasts_while_it_is_refreshed_and_then_reverts(start, power_after, family):
    bench, wire = start(family)
    writes, flash_writes = CHARGE[family]
    assert (power_after(bench), bench.forced) == (1, False)
    wire.send(writes)
    assert power_after(bench, 50) == -2
    wire.send(writes[-1:])
    assert (power_after(bench, 59), bench.forced) == (-2, True)
    assert (power_after(bench, 1), bench.forced) == (1, False)
    assert bench.flash_writes == flash_writes


@pytest.mark.parametrize("family", STAYS)
def test_a_command_with_no_timer_stays(start, power_after, family):
    bench, wire = start(family)
    wire.send(STAYS[family])
    assert (power_after(bench, 1800), bench.forced) == (-2, True)


def test_a_timer_runs_out_on_time_within_a_jump_of_the_clock(start, power_after):
    bench, wire = start("sma", timeout_s=90)
    wire.send(CHARGE["sma"][0])
    assert power_after(bench, 3600) == 1
    assert bench.home.batteries[0].charged_kwh == pytest.approx(2 * 90 / 3600)


def test_the_backwards_timer_applies_the_setpoint_after_the_countdown(start, power_after):
    bench, wire = start("sunspec-704-backwards")
    wire.send([(DER + 31, [0, 60]), (DER + 23, [1, 0, 2000]), (DER + 22, 1)])
    assert [power_after(bench, seconds) for seconds in (59, 1, 600)] == [0, 2, 2]


@pytest.mark.parametrize("family", ["sunspec-124", "solaredge", "huawei"])
def test_it_does_not_charge_from_the_grid_unless_that_is_allowed(start, power_after, family):
    bench, wire = start(family, pv_kw=0.5)
    wire.send([(0xE004, 4)] * (family == "solaredge") + CHARGE[family][0][1:])
    assert power_after(bench) == -0.5


def test_solaredge_falls_to_the_mode_that_was_set_for_the_timeout(start, power_after):
    bench, wire = start("solaredge")
    wire.send([*CHARGE["solaredge"][0], (0xE00A, 4)])
    assert (power_after(bench, 60), bench.forced) == (5, True)


def test_victron_in_direct_control_stops_a_minute_after_the_last_write(start, power_after):
    bench, wire = start("victron")
    assert [wire.write(2902, 3), wire.write(37, -2000, unit=227), bench.flash_writes] == [None, None, 1]
    assert [power_after(bench, 59), power_after(bench, 1)] == [2, 0]


def test_kostal_follows_its_owners_word_order_and_permission(start, power_after):
    bench, wire = start("kostal", load_kw=7)
    assert wire.read(252, 2) == FLOAT_2000
    bench.put(5, [1])
    assert wire.read(252, 2) == FLOAT_2000[::-1]
    wire.send([(1034, [0, 0])])
    assert (power_after(bench), bench.forced) == (0, True)
    bench.put(1080, [0])
    assert (power_after(bench), len(bench.writes)) == (5, 1)


@pytest.mark.parametrize(
    ("family", "access", "code"),
    [
        ("huawei", lambda wire: wire.read(37760, 2), 2),
        ("huawei", lambda wire: wire.read(37760, unit=9), 11),
        ("huawei", lambda wire: wire.write(37760, 1), 2),
        ("huawei", lambda wire: wire.write(47248, 2000), 2),
        ("huawei", lambda wire: wire.write(47247, [0, 5001]), 3),
        ("sma", lambda wire: wire.read(40149, 2), 2),
        ("sma", lambda wire: wire.write(40151, 802), 1),
        ("sungrow", lambda wire: wire.read(13022), 2),
        ("sungrow", lambda wire: wire.read(13049, function=4), 2),
        ("sunspec-124", lambda wire: wire.read(40000, function=4), 1),
        ("sunspec-704-percent", lambda wire: wire.write(DER + 24, [0, 100]), 2),
        ("sunspec-704-backwards", lambda wire: wire.write(DER + 24, [-1, -100]), 3),
        ("sunspec-704-backwards", lambda wire: wire.write(DER + 28, 110), 3),
    ],
)
def test_a_wrong_request_gets_an_exception(start, family, access, code):
    assert access(start(family)[1]) == code


@pytest.mark.parametrize("base", [0, 40000, 50000])
def test_the_sunspec_map_lies_at_one_base_only(start, base):
    _, wire = start("sunspec-124", base=base)
    assert {at: wire.read(at, 2) for at in (0, 40000, 50000)} == {0: 2, 40000: 2, 50000: 2, base: [0x5375, 0x6E53]}
    assert [wire.read(base + 343, 2), wire.read(base + 369, 2)] == [[124, 24], [0xFFFF, 0]]


async def test_a_home_has_two_inverters_on_one_socket_and_a_meter_on_another(clock):
    port, meter = free_port(), Address("127.0.0.1", 0, 7)
    home = Home([Battery(10, 5, 5), Battery(10, 5, 5)], lambda _: (12, 0), clock(), 1)
    wiring = [Endpoint("sunspec-124", Address("127.0.0.1", port, 1)), Endpoint("sma", Address("127.0.0.1", port, 3))]
    site = DirectHome(home, wiring, clock, meter, "export")
    assert [server.port for server in modbus_servers([site])] == [port, 0]
    assert site.units[wiring[1].at].read(3, 31395, 2) == [0, 5000]
    assert site.units[meter].read(3, 40087, 1) == [65536 - 20_000]  # 2 kW of import at a scale factor of -1
    with pytest.raises(ValueError, match="two simulated devices"):
        modbus_servers([site, DirectHome(home, wiring, clock)])
