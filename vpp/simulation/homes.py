"""Simulates the sites of a configuration, each behind the protocol that its driver speaks."""

import logging
import math
import time
from functools import partial

import numpy as np
from pymodbus.server import ModbusTcpServer

from vpp.config.settings import Settings
from vpp.series.profiles import Profiles
from vpp.service.daemon import pause, stop_event
from vpp.simulation import synthetic
from vpp_drivers.driver import Clock
from vpp_drivers.errors import InputError
from vpp_drivers.simulator.home import Battery, Home
from vpp_drivers.simulator.modbus_home import ModbusHome, listen
from vpp_drivers.simulator.mqtt_home import MqttHome

log = logging.getLogger("vpp")

_STEP_S = 1.0


class SimulatedFleet:
    """A home draws what `profiles` says for the moment, and a synthetic load where it says nothing."""

    def __init__(self, settings: Settings, clock: Clock, step_s: float) -> None:
        self._settings = settings
        self._servers: list[ModbusTcpServer] = []
        on_modbus = {setup.id: setup for setup in settings.modbus_sites}
        self.sites: dict[str, MqttHome | ModbusHome] = {}
        for index, site in enumerate(settings.portfolio.fleet.sites.id):
            home = Home(_batteries(settings, index), partial(_demand_kw, settings.profiles, index), clock(), step_s)
            if site in on_modbus:
                self.sites[site] = ModbusHome(on_modbus[site], home, clock)
            else:
                self.sites[site] = MqttHome(site, home, settings.mqtt_broker(), settings.topics, clock)
        self.mqtt_homes = {site: home for site, home in self.sites.items() if isinstance(home, MqttHome)}

    async def start(self) -> None:
        try:
            self._servers = await listen([home for home in self.sites.values() if isinstance(home, ModbusHome)])
        except (OSError, ValueError) as error:
            mend = "To simulate it, give each Modbus device a unit of its own on 127.0.0.1 and a free port."
            raise InputError(self._settings.document.place("sites"), str(error), mend) from None
        for home in self.mqtt_homes.values():
            home.start()

    def step(self) -> None:
        for home in self.sites.values():
            home.step()

    def report(self) -> None:
        for home in self.mqtt_homes.values():
            home.report()

    async def close(self) -> None:
        for home in self.mqtt_homes.values():
            await home.close()
        for server in self._servers:
            await server.shutdown()


async def simulate(settings: Settings, duration_s: float) -> None:
    """On the real clock, until stopped."""
    stopping, ends = stop_event(), time.monotonic() + duration_s
    fleet = SimulatedFleet(settings, time.time, _STEP_S)
    await fleet.start()
    log.info("Simulating %d sites on MQTT and %d on Modbus", len(fleet.mqtt_homes), len(settings.modbus_sites))
    commanded = 0
    try:
        while not stopping.is_set() and time.monotonic() < ends:
            fleet.step()
            fleet.report()
            if (count := sum(home.commanded for home in fleet.sites.values())) != commanded:
                log.info("%d of %d sites are under command", commanded := count, len(fleet.sites))
            await pause(stopping, _STEP_S)
    finally:
        await fleet.close()


def _batteries(settings: Settings, site: int) -> list[Battery]:
    batteries, rows = settings.portfolio.fleet.batteries, settings.portfolio.fleet.batteries_of(site)
    names = ("capacity_kwh", "max_charge_kw", "max_discharge_kw", "charge_efficiency", "discharge_efficiency")
    simulated = []
    for row in range(rows.start, rows.stop):
        ends = [*(batteries.aging.from_kw[row, 1:] / batteries.capacity_kwh[row]).tolist(), math.inf]
        simulated.append(
            Battery(
                soc=float(np.nan_to_num(settings.initial_soc[row], nan=0.5)),
                aging=list(zip(ends, batteries.aging.cost_per_kwh[row].tolist(), strict=True)),
                **{name: float(getattr(batteries, name)[row]) for name in (*names, "min_soc", "max_soc")},
            )
        )
    return simulated


def _demand_kw(profiles: Profiles | None, site: int, now: float) -> tuple[float, float]:
    if profiles is not None:
        load_kw, pv_kw = profiles.load_kw.at(site, now), profiles.pv_kw.at(site, now)
        if not math.isnan(load_kw + pv_kw):
            return load_kw, pv_kw
    loads_kw, pvs_kw = synthetic.demand_kw(np.array([site]), np.array([now]))
    return loads_kw.item(), pvs_kw.item()
