"""The test bench: one simulated home with one device of any family or profile, behind a real socket."""

import asyncio
import logging
import math
import time
from collections.abc import Sequence
from dataclasses import replace

from vpp_drivers.driver import Clock
from vpp_drivers.errors import InputError
from vpp_drivers.modbus.link import Address
from vpp_drivers.mqtt.connection import Broker
from vpp_drivers.mqtt.protocol import Topics
from vpp_drivers.simulator.arguments import check_battery, check_known, checked_name
from vpp_drivers.simulator.catalog import Family, family_name, find_family, typical_response, usual_unit
from vpp_drivers.simulator.direct_home import DEFAULT_TIMEOUT_S, DirectHome, Endpoint, LiveUnit, modbus_servers
from vpp_drivers.simulator.families import FAMILIES, INVERTERS, MQTT_FAMILIES
from vpp_drivers.simulator.faults import AWAY, FAULTS, Fault
from vpp_drivers.simulator.home import Battery, Home
from vpp_drivers.simulator.mqtt_home import MqttHome
from vpp_drivers.simulator.mqtt_port import MqttPort
from vpp_drivers.simulator.replay import Replay
from vpp_drivers.simulator.response import Response
from vpp_drivers.simulator.server import ModbusServer, Write
from vpp_drivers.simulator.serving import Serving
from vpp_drivers.simulator.sunspec import BASES

__all__ = ["FAMILIES", "NAME", "Bench", "Replay", "Write", "typical_response"]

log = logging.getLogger(__name__)

NAME = "simulated"  # of a bench that is given none
_STEP_S = 0.5
_TICK_S = 0.02  # of real time, so that a test with a stepped clock hardly waits for its readings
_REPORT_S = 0.25
_CONNECT_WITHIN_S = 5.0


class Bench(Serving):
    """Serves one device of a shipped family, or one that is derived from a profile's file.

    The device is ideal unless it is told otherwise. Its time is that of `clock`, with which it catches up at every
    access. On MQTT, `name` is its site id or portal id, so benches with different names can share a broker.
    """

    def __init__(
        self,
        family: Family,
        *,
        name: str = NAME,
        clock: Clock = time.time,
        host: str = "127.0.0.1",
        port: int = 0,
        broker: Broker | None = None,
        capacity_kwh: float = 10,
        max_kw: float = 5,
        soc: float = 0.5,
        load_kw: float = 1.0,
        pv_kw: float = 0.0,
        delay_s: float = 0,
        ramp_s: float = 0,
        meter_lag_s: float = 0,
        taper: bool = False,
        soc_step: float = 0,
        timeout_s: float | None = None,
        base: int = BASES[0],
    ) -> None:
        check_battery(capacity_kwh, max_kw, soc)
        found = find_family(family)
        self.family = family_name(found)
        self.name = checked_name(name)
        self.on_mqtt = found in MQTT_FAMILIES
        if self.on_mqtt != (broker is not None):
            protocol, mend = ("Modbus", "Leave the broker out.") if broker else ("MQTT", "Give a broker.")
            raise InputError("broker", f"the family {self.family} speaks {protocol}", mend)
        self.home = Home([Battery(capacity_kwh, max_kw, max_kw, soc)], lambda _: (load_kw, pv_kw), clock(), _STEP_S)
        response = Response(delay_s, ramp_s, meter_lag_s, soc_step, taper)
        self._site: MqttHome | DirectHome
        self._port: ModbusServer | MqttPort
        self._address = Address(broker.host, broker.port, 0) if broker else Address(host, port, usual_unit(found))
        if broker is not None and found not in INVERTERS:
            self._site = MqttHome(name, self.home, broker, Topics(), clock, response)
            self._port = self._site.port
        else:
            wiring = [Endpoint(found, broker or self._address, name)]
            timeout_s = DEFAULT_TIMEOUT_S if timeout_s is None else timeout_s
            self._site = DirectHome(self.home, wiring, clock, response=response, base=base, timeout_s=timeout_s)
            self._port = self._site.gx_ports[0] if broker else modbus_servers([self._site])[0]
        self.writes = self._port.writes
        self._ticking: asyncio.Task[None] | None = None
        self._site.on_event = lambda event: log.info("The device %s", event if name == NAME else f"{name} {event}")
        self.step()

    @property
    def address(self) -> Address:
        """On MQTT, the broker's."""
        return replace(self._address, port=self._port.port) if isinstance(self._port, ModbusServer) else self._address

    @property
    def forced(self) -> bool:
        with self._site.lock:
            self.step()
            return self._site.commanded

    @property
    def flash_writes(self) -> int:
        return self._site.flash_writes if isinstance(self._site, DirectHome) else 0

    @property
    def connections(self) -> int:
        return self._port.connections

    def step(self) -> None:
        self._site.step()

    def get(self, address: int, count: int = 1, unit: int | None = None) -> list[int]:
        """Read as the owner at the device. Raises KeyError for a register that it lacks."""
        with self._site.lock:
            self.step()
            return self._unit(unit).registers.get(address, count)

    def put(self, address: int, words: Sequence[int], unit: int | None = None) -> None:
        """Write as the owner at the device: to any register that it has, and unlogged."""
        self._unit(unit).write(None, address, words)

    def fault(self, kind: Fault, seconds: float = math.inf) -> None:
        check_known(kind, FAULTS, "fault")
        self._site.begin_fault(kind, seconds)
        if kind in AWAY:
            self._on_loop(self._port.hang_up)

    def clear_faults(self) -> None:
        with self._site.lock:
            self.step()
            self._site.faults.clear()
            self.step()

    def _unit(self, unit: int | None) -> LiveUnit:
        units = self._site.units if isinstance(self._site, DirectHome) else {}
        return units[self._address if unit is None else replace(self._address, unit=unit)]

    async def _start(self) -> None:
        await self._port.start()
        if isinstance(self._port, MqttPort):
            try:
                await asyncio.wait_for(self._port.connection.ready.wait(), _CONNECT_WITHIN_S)
            except TimeoutError:
                raise OSError(f"cannot reach a broker at {self._address.host}:{self._address.port}") from None
            self._ticking = asyncio.create_task(self._tick())

    async def _stop(self) -> None:
        if self._ticking is not None:
            self._ticking.cancel()
        await self._port.close()

    async def _tick(self) -> None:
        """Report whenever either the bench's clock or the real one has moved on."""
        reported = reported_really = -math.inf
        while True:
            now, really = self._site.clock(), time.monotonic()
            if max(now - reported, really - reported_really) >= _REPORT_S:
                reported, reported_really = now, really
                with self._site.lock:
                    self.step()
                    self._site.report()
            await asyncio.sleep(_TICK_S)
