from contextlib import ExitStack

import pytest
from pymodbus.client import ModbusTcpClient

from vpp_drivers.simulator.bench import Bench


class Clock:
    now = 1_900_000_000.0

    def __call__(self):
        return self.now


class Wire:
    """A Modbus client. Reads give words, and writes None; an exception reply gives its code."""

    def __init__(self, address):
        self.unit = address.unit
        self.client = ModbusTcpClient(address.host, port=address.port, timeout=0.5, retries=0)

    def read(self, address, count=1, function=3, unit=None):
        read = self.client.read_holding_registers if function == 3 else self.client.read_input_registers
        reply = read(address, count=count, device_id=unit or self.unit)
        return reply.exception_code if reply.isError() else reply.registers

    def write(self, address, words, unit=None):
        """A number goes by FC6, and a list by FC16."""
        if isinstance(words, int):
            reply = self.client.write_register(address, words % 65536, device_id=unit or self.unit)
        else:
            reply = self.client.write_registers(address, [w % 65536 for w in words], device_id=unit or self.unit)
        return reply.exception_code if reply.isError() else None

    def send(self, writes):
        for address, words in writes:
            assert self.write(address, words) is None, address


@pytest.fixture
def clock():
    return Clock()


@pytest.fixture
def connect():
    with ExitStack() as stack:

        def open_wire(address):
            wire = Wire(address)
            stack.callback(wire.client.close)
            return wire

        yield open_wire


@pytest.fixture
def start(clock, connect):
    """A bench on the stepped clock, and a client of it."""
    with ExitStack() as stack:

        def start_bench(family, **options):
            bench = stack.enter_context(Bench(family, clock=clock, **options))
            return bench, connect(bench.address)

        yield start_bench


@pytest.fixture
def power_after(clock):
    def power_kw(bench, seconds=0):
        clock.now += seconds
        bench.step()
        return round(bench.home.batteries[0].power_kw, 6)

    return power_kw
