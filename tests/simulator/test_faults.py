"""Each fault, on a Sungrow whose battery would otherwise cover a load of 1 kW."""

import socket

import pytest
from pymodbus.exceptions import ModbusException

from vpp_drivers.simulator.bench import Write

DISCHARGE_3_KW = [(13050, 0xBB), (13051, 3000), (13049, 3), (13079, 60)]


def hung_up(address):
    with socket.create_connection((address.host, address.port), timeout=2) as other:
        return other.recv(1) == b""


def test_silence_answers_nothing_until_it_ends(start, clock):
    bench, wire = start("sungrow")
    bench.fault("silence", 10)
    with pytest.raises(ModbusException):
        wire.write(13049, 2)
    clock.now += 10
    assert wire.read(13049) == [0]


def test_a_drop_closes_old_and_new_connections(start):
    bench, wire = start("sungrow")
    wire.send(DISCHARGE_3_KW)
    bench.fault("drop")
    assert hung_up(bench.address)
    with pytest.raises((ModbusException, OSError)):
        wire.read(13049)
    bench.clear_faults()
    wire.client.close()
    assert (wire.read(13049), bench.connections) == ([3], 3)


def test_solaredge_hangs_up_on_a_second_connection(start):
    bench, wire = start("solaredge")
    assert (wire.read(0xE004), hung_up(bench.address), wire.read(0xE004)) == ([1], True, [1])


def test_exception_replies_say_device_failure(start):
    bench, wire = start("sungrow")
    bench.fault("exception")
    assert (wire.read(13049), wire.write(13049, 2), bench.forced) == (4, 4, False)


@pytest.mark.parametrize(("fault", "battery_w"), [("frozen", 1000), ("frozen-meter", 3000)])
def test_frozen_values_stay_while_the_battery_moves(start, power_after, fault, battery_w):
    bench, wire = start("sungrow")
    bench.fault(fault)
    wire.send(DISCHARGE_3_KW)
    assert power_after(bench, 5) == 3
    assert [wire.read(address, function=4) for address in (5213, 13009)] == [[battery_w], [0]]
    bench.clear_faults()
    assert wire.read(13009, function=4) == [2000]


def test_an_ignored_write_is_acknowledged_and_logged(start, clock):
    bench, wire = start("sungrow")
    bench.fault("ignore-writes")
    assert (wire.write(13049, 2), wire.read(13049)) == (None, [0])
    assert bench.writes == [Write(clock.now, 1, 6, 13049, (2,))]


def test_a_reboot_loses_the_command_and_keeps_the_settings(start, clock, connect):
    bench, wire = start("sungrow")
    wire.send([*DISCHARGE_3_KW, (33046, 200)])
    bench.fault("reboot", 30)
    assert hung_up(bench.address)
    clock.now += 30
    again = connect(bench.address)
    assert (again.read(13049), again.read(33046), bench.forced) == ([0], [200], False)


def test_a_second_controller_undoes_a_command_within_seconds(start, power_after):
    bench, wire = start("sungrow")
    bench.fault("second-controller")
    wire.send(DISCHARGE_3_KW)
    assert (power_after(bench), power_after(bench, 2), wire.read(13049)) == (3, 1, [0])


@pytest.mark.parametrize(("fault", "seconds", "power_kw"), [("reversed-sign", 1, -3), ("no-revert", 100, 3)])
def test_a_device_that_departs_from_its_documents(start, power_after, fault, seconds, power_kw):
    bench, wire = start("sungrow")
    bench.fault(fault)
    wire.send(DISCHARGE_3_KW)
    assert power_after(bench, seconds) == power_kw
