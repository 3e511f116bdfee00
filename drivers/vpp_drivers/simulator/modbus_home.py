"""A simulated home whose inverters and meter are SunSpec devices on Modbus TCP."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from vpp_drivers.driver import Clock
from vpp_drivers.messages import Signal
from vpp_drivers.modbus.link import Address
from vpp_drivers.modbus.site import USUAL_METER_UNIT, SiteSetup
from vpp_drivers.simulator.home import Home
from vpp_drivers.simulator.registers import BASE, MeterRegisters, SetpointRegisters, StorageRegisters

InverterRegisters = StorageRegisters | SetpointRegisters


class ModbusHome:
    """The inverters know nothing of commands: each runs in self-consumption unless its registers force it."""

    def __init__(self, setup: SiteSetup, home: Home, clock: Clock) -> None:
        self.home = home
        self._setup = setup
        self._clock = clock
        self.meter = MeterRegisters(home, import_is_positive=setup.meter_positive != "export")
        self.inverters: list[InverterRegisters] = []
        for battery, wiring in zip(home.batteries, setup.batteries, strict=True):
            if wiring.profile == "sunspec-124":
                has_pv = not any(isinstance(other, StorageRegisters) for other in self.inverters)
                self.inverters.append(StorageRegisters(battery, home, has_pv))
            else:
                self.inverters.append(SetpointRegisters(battery, home))
        self._timer_started: dict[InverterRegisters, float] = {}

    @property
    def commanded(self) -> bool:
        return any(inverter.window_kw() is not None for inverter in self.inverters)

    def step(self) -> None:
        """Run up to the present, and set the power to hold from now on."""
        now, home = self._clock(), self.home
        home.advance(now)
        for inverter, started in list(self._timer_started.items()):
            if inverter.timer_s and now - started >= inverter.timer_s:
                inverter.revert()
                del self._timer_started[inverter]
        free = home.self_consumption()
        low_kw, high_kw = np.array(
            [
                (home.on_grid and inverter.window_kw()) or (low, high)
                for inverter, low, high in zip(self.inverters, free.min_kw, free.max_kw, strict=True)
            ]
        ).T
        windows = [(inverter.min_soc, inverter.battery.max_soc) for inverter in self.inverters]
        home.follow(replace(free, min_kw=low_kw, max_kw=high_kw), windows, Signal(now))

    def units(self) -> dict[Address, SimDevice]:
        wiring = [battery.address for battery in self._setup.batteries]
        meter = self._setup.meter or replace(wiring[0], unit=USUAL_METER_UNIT)
        if meter in wiring:
            raise ValueError(f"the simulator gives a meter a unit of its own, but {meter} is an inverter")
        return {
            address: _serve(address.unit, registers, self._write)
            for address, registers in zip([meter, *wiring], [self.meter, *self.inverters], strict=True)
        }

    def _write(self, registers: InverterRegisters | MeterRegisters, first: int, words: list[int]) -> bool:
        touched = set(range(first, first + len(words)))
        if isinstance(registers, MeterRegisters) or not touched <= registers.writable:
            return False
        registers.map.words[first : first + len(words)] = words
        if touched & registers.restarts_timer:
            self._timer_started[registers] = self._clock()
        self.step()
        return True


def _serve(
    unit: int,
    registers: InverterRegisters | MeterRegisters,
    write: Callable[[InverterRegisters | MeterRegisters, int, list[int]], bool],
) -> SimDevice:
    async def access(
        _function: int, _start: int, address: int, _count: int, served: list[int], values: list[int] | list[bool] | None
    ) -> ExcCodes | None:
        if values and not write(registers, address - BASE, [int(value) for value in values]):
            return ExcCodes.ILLEGAL_ADDRESS
        registers.refresh()
        served[: len(registers.map.words)] = registers.map.words
        return None

    data = SimData(BASE, values=list(registers.map.words), datatype=DataType.REGISTERS)
    return SimDevice(unit, simdata=[data], action=access)


async def listen(homes: Sequence[ModbusHome]) -> list[ModbusTcpServer]:
    """Serve the homes' units, with one server for each host and port. Raises OSError if one is not to be had."""
    by_socket: dict[tuple[str, int], list[SimDevice]] = defaultdict(list)
    for home in homes:
        for address, device in home.units().items():
            by_socket[address.host, address.port].append(device)
    servers: list[ModbusTcpServer] = []
    for (host, port), devices in by_socket.items():
        servers.append(ModbusTcpServer(devices, address=(host, port)))
        try:
            await servers[-1].serve_forever(background=True)
        except RuntimeError:
            for server in servers:
                await server.shutdown()
            raise OSError(f"cannot listen on {host}:{port}") from None
    return servers
