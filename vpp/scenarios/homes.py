"""Runs the simulated homes of a scenario, and does to them what its steps say."""

import math
from dataclasses import replace
from typing import Any, cast

from vpp.config.settings import Settings
from vpp.scenarios.network import PrivateNetwork
from vpp.scenarios.script import CONDITIONS, ScriptStep
from vpp.simulation.homes import simulated_homes
from vpp_drivers.driver import Clock
from vpp_drivers.errors import InputError
from vpp_drivers.messages import BatteryReading, Reading
from vpp_drivers.simulator.direct_home import DirectHome, modbus_servers
from vpp_drivers.simulator.faults import AWAY, Fault
from vpp_drivers.simulator.mqtt_home import MqttHome
from vpp_drivers.simulator.mqtt_port import MqttPort
from vpp_drivers.simulator.server import ModbusServer


class ScriptedHome:
    """A simulated home under the steps that last at present. Of two that set the same key, the later one holds."""

    def __init__(self, site: MqttHome | DirectHome) -> None:
        self.site = site
        self.name: str | None = None  # None until a configuration that names it is in force
        self.ports: list[MqttPort] = [site.port] if isinstance(site, MqttHome) else [*site.gx_ports]
        self.conditions: dict[str, Any] = {}
        self._lasting: dict[int, ScriptStep] = {}
        self._own_demand = site.home.demand
        self._ratings_kw = [(battery.max_charge_kw, battery.max_discharge_kw) for battery in site.home.batteries]
        site.home.demand = self._demand
        if isinstance(site, MqttHome):
            site.retell = self._retell

    def begin(self, number: int, step: ScriptStep) -> None:
        self.site.catch_up()
        if step.soc is not None:
            for battery in self.site.home.batteries:
                battery.soc = step.soc
        self._lasting[number] = step
        self._take_conditions()
        if step.fault is not None:
            self.site.begin_fault(cast(Fault, step.fault), self._fault_lasts_s(step))

    def end(self, number: int) -> None:
        self.site.catch_up()
        del self._lasting[number]
        self._take_conditions()

    def _fault_lasts_s(self, step: ScriptStep) -> float:
        """Returns how long the longest of the steps with this fault has to go. A reboot with no `for` takes no time."""
        usual_s = 0 if step.fault == "reboot" else math.inf
        alike = [other for other in self._lasting.values() if other.fault == step.fault]
        return max(other.at + (other.lasts_s or usual_s) for other in alike) - step.at

    def _take_conditions(self) -> None:
        steps, home = self._lasting.values(), self.site.home
        self.conditions = {key: getattr(step, key) for step in steps for key in CONDITIONS if step.has(key)}
        home.on_grid = self.conditions.get("on_grid", True)
        available_kw = self.conditions.get("available_kw", math.inf)
        for battery, (charge_kw, discharge_kw) in zip(home.batteries, self._ratings_kw, strict=True):
            battery.max_charge_kw = min(charge_kw, available_kw)
            battery.max_discharge_kw = min(discharge_kw, available_kw)
        self.site.lag_by(self.conditions.get("lag", 0.0))
        self.site.step()

    def _demand(self, now: float) -> tuple[float, float]:
        load_kw, pv_kw = self._own_demand(now)
        return self.conditions.get("load_kw", load_kw), self.conditions.get("pv_kw", pv_kw)

    def _retell(self, reading: Reading) -> Reading:
        """Adds the available power to a report while it is cut, and multiplies what is misreported."""
        if "available_kw" not in self.conditions and "misreport" not in self.conditions:
            return reading
        factors = self.conditions.get("misreport", {})
        return replace(
            reading,
            grid_kw=reading.grid_kw * factors.get("grid_kw", 1),
            pv_kw=(reading.pv_kw or 0.0) * factors.get("pv_kw", 1),
            batteries=tuple(self._retold(row, battery) for row, battery in enumerate(reading.batteries)),
        )

    def _retold(self, row: int, reading: BatteryReading) -> BatteryReading:
        battery, factors = self.site.home.batteries[row], self.conditions.get("misreport", {})
        if "available_kw" in self.conditions:
            reading = replace(
                reading, available_charge_kw=battery.max_charge_kw, available_discharge_kw=battery.max_discharge_kw
            )
        if "base_kw" in factors:
            reading = replace(reading, base_kw=(reading.battery_kw - self._services_kw(row)) * factors["base_kw"])
        return replace(
            reading,
            soc=reading.soc * factors.get("soc", 1),
            battery_kw=reading.battery_kw * factors.get("battery_kw", 1),
        )

    def _services_kw(self, row: int) -> float:
        site = self.site
        if not isinstance(site, MqttHome) or site.command is None or not site.commanded:
            return 0.0
        signal, bands = site.signal.at(site.home.time), site.command.batteries[row]
        return sum(share * bands.product_kw[name] for name, share in signal.shares.items())


class Homes:
    """Has a home for each site of each configuration, with the devices that the first to name it gave it.

    A new id at the address of a known device is a new name for that home.
    """

    def __init__(self, network: PrivateNetwork, clock: Clock, tick_s: float) -> None:
        self._network = network
        self._clock = clock
        self._tick_s = tick_s
        self._by_device: dict[str, ScriptedHome] = {}
        self._servers: list[ModbusServer] = []
        self.by_id: dict[str, ScriptedHome] = {}
        self.all: list[ScriptedHome] = []

    async def build(self, configurations: list[Settings]) -> None:
        """Raises `InputError` if two devices share an address."""
        try:
            for settings in configurations:
                await self._add(settings)
            self._servers = modbus_servers([home.site for home in self.all if isinstance(home.site, DirectHome)])
        except ValueError as error:
            place = configurations[0].document.place("sites")
            raise InputError(place, str(error), "Give each device an address of its own.") from None
        for server in self._servers:
            await self._network.serve(server)

    async def admit(self, settings: Settings) -> None:
        """Connects the homes that a configuration names for the first time. The others go on as they are."""
        for site in settings.portfolio.fleet.sites.id.tolist():
            home = self.by_id[site]
            if home.name is None:
                for port in home.ports:
                    await port.start()
            home.name = site

    def begin(self, number: int, step: ScriptStep) -> None:
        for home in self._named_by(step):
            home.begin(number, step)
            if step.fault in AWAY and home.name is not None:
                self._hang_up(home)

    def end(self, number: int, step: ScriptStep) -> None:
        for home in self._named_by(step):
            home.end(number)

    def catch_up(self) -> None:
        for home in self.all:
            home.site.catch_up()

    def report(self) -> None:
        for home in self.all:
            home.site.report()
            for port in home.ports:
                port.writes.clear()  # a scenario may run for weeks
        for server in self._servers:
            server.writes.clear()

    async def close(self) -> None:
        for home in self.all:
            for port in home.ports:
                await port.close()

    async def _add(self, settings: Settings) -> None:
        setups = {setup.id: setup for setup in settings.direct_sites}
        known = dict(self._by_device)
        for name, site in simulated_homes(settings, self._clock, self._tick_s, self._network.network).items():
            device = str(setups[name].batteries[0]) if name in setups else None
            if (home := self.by_id.get(name) or known.get(device or "")) is None:
                self.all.append(home := ScriptedHome(site))
            self.by_id[name] = home
            if device is not None:
                self._by_device.setdefault(device, home)
        brokers = [battery.broker for setup in settings.direct_sites for battery in setup.batteries]
        for broker in filter(None, [settings.broker, *brokers]):
            await self._network.serve_broker(broker)

    def _hang_up(self, home: ScriptedHome) -> None:
        """A host that other homes share keeps its connections while one of them is there."""
        for port in home.ports:
            port.hang_up()
        for server in self._servers:
            if server.unreachable or server.serves_only(home.site.faults):
                server.hang_up()

    def _named_by(self, step: ScriptStep) -> list[ScriptedHome]:
        return self.all if step.site is None else [self.by_id[step.site]]
