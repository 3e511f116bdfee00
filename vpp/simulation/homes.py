"""Simulates the sites of a configuration, each behind the protocol that its driver speaks."""

import logging
import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache

import numpy as np

from vpp.config.settings import Settings
from vpp.model.loads import Loads
from vpp.simulation import synthetic
from vpp_drivers.driver import Clock
from vpp_drivers.errors import InputError
from vpp_drivers.network import TCP, Network
from vpp_drivers.process import pause, stop_event
from vpp_drivers.simulator.catalog import family_of
from vpp_drivers.simulator.direct_home import DirectHome, Endpoint, modbus_servers
from vpp_drivers.simulator.home import Battery, Demand, Home
from vpp_drivers.simulator.load import Load
from vpp_drivers.simulator.mqtt_home import MqttHome
from vpp_drivers.simulator.mqtt_port import MqttPort
from vpp_drivers.simulator.power_stage import UNLIMITED, PowerStage
from vpp_drivers.simulator.server import ModbusServer

log = logging.getLogger("vpp")

_STEP_S = 1.0


class SimulatedFleet:
    """A home draws what `profiles` says for the moment, and a synthetic load where it says nothing."""

    def __init__(self, settings: Settings, clock: Clock, step_s: float) -> None:
        self._settings, self.writes = settings, 0
        with self._explaining():
            self.sites = simulated_homes(settings, clock, step_s, TCP)
            self.mqtt_homes = {site: home for site, home in self.sites.items() if isinstance(home, MqttHome)}
            direct_homes = [home for home in self.sites.values() if isinstance(home, DirectHome)]
            self._ports: list[ModbusServer | MqttPort] = [
                *modbus_servers(direct_homes),
                *(port for home in direct_homes for port in home.gx_ports),
                *(home.port for home in self.mqtt_homes.values()),
            ]

    async def start(self) -> None:
        with self._explaining():
            try:
                for port in self._ports:
                    await port.start()
            except OSError:
                await self.close()
                raise

    def step(self) -> None:
        for home in self.sites.values():
            home.step()
        for port in self._ports:
            self.writes += len(port.writes)
            port.writes.clear()  # a fleet may run for days

    def report(self) -> None:
        for home in self.sites.values():
            home.report()

    async def close(self) -> None:
        for port in self._ports:
            await port.close()

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except (OSError, ValueError) as error:
            mend = "To simulate it, give each Modbus device a unit of its own on 127.0.0.1 and a free port."
            raise InputError(self._settings.document.place("sites"), str(error), mend) from None


def simulated_homes(
    settings: Settings, clock: Clock, step_s: float, network: Network
) -> dict[str, MqttHome | DirectHome]:
    """Returns a home for each site, not yet on the network. Raises ValueError if two devices share an address."""
    direct, wiring = {setup.id: setup for setup in settings.direct_sites}, _wiring(settings)
    homes: dict[str, MqttHome | DirectHome] = {}
    for index, site in enumerate(settings.portfolio.fleet.sites.id):
        home = Home(_batteries(settings, index), _demand(settings, index), clock(), step_s)
        home.loads = _loads(settings, index)
        home.unbacked = _unbacked(settings, index)
        home.stage = _stage(settings, index)
        if setup := direct.get(site):
            homes[site] = DirectHome(home, wiring[site], clock, setup.meter, setup.meter_positive, network=network)
        else:
            homes[site] = MqttHome(site, home, settings.mqtt_broker(), settings.topics, clock, network=network)
    return homes


async def simulate(settings: Settings, duration_s: float) -> None:
    """On the real clock, until stopped."""
    stopping, ends = stop_event(), time.monotonic() + duration_s
    fleet = SimulatedFleet(settings, time.time, _STEP_S)
    await fleet.start()
    log.info("Simulating %d sites on MQTT and %d with profiles", len(fleet.mqtt_homes), len(settings.direct_sites))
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


def _wiring(settings: Settings) -> dict[str, list[Endpoint]]:
    wiring: dict[str, list[Endpoint]] = defaultdict(list)
    for setup in settings.direct_sites:
        for battery in setup.batteries:
            family = family_of(battery.profile)
            broker = battery.broker if battery.profile.transport == "mqtt" else None
            wiring[setup.id].append(Endpoint(family, broker or battery.address, dict(battery.names).get("portal", "")))
    return wiring


def _batteries(settings: Settings, site: int) -> list[Battery]:
    batteries, rows = settings.portfolio.fleet.batteries, settings.portfolio.fleet.batteries_of(site)
    names = ("capacity_kwh", "max_charge_kw", "max_discharge_kw", "charge_efficiency", "discharge_efficiency")
    others = ("min_soc", "max_soc", "standby_kw", "running_loss_kw")
    simulated = []
    for row in range(rows.start, rows.stop):
        ends = [*(batteries.aging.from_kw[row, 1:] / batteries.capacity_kwh[row]).tolist(), math.inf]
        steps = zip(batteries.taper_soc[row].tolist(), batteries.taper_kw[row].tolist(), strict=True)
        simulated.append(
            Battery(
                soc=float(np.nan_to_num(settings.initial_soc[row], nan=0.5)),
                aging=list(zip(ends, batteries.aging.cost_per_kwh[row].tolist(), strict=True)),
                taper=[(soc, kw) for soc, kw in steps if soc < 1],
                **{name: float(getattr(batteries, name)[row]) for name in (*names, *others)},
            )
        )
    return simulated


def _stage(settings: Settings, site: int) -> PowerStage:
    sites = settings.portfolio.fleet.sites
    stage = PowerStage(
        output_kw=float(sites.inverter_limit_kw[site]),
        input_kw=float(sites.inverter_input_limit_kw[site]),
        pv_share=float(sites.inverter_pv_share[site]),
        held_export_kw=float(sites.export_limit_kw[site]) if sites.curtails_at_export_limit[site] else math.inf,
    )
    return UNLIMITED if stage == UNLIMITED else stage


def _loads(settings: Settings, site: int) -> list[Load]:
    loads, zone = settings.portfolio.loads, settings.portfolio.zone

    def window(row: int) -> Callable[[float], float | None]:
        alone = Loads(*(column[[row]] for column in vars(loads).values()))

        @lru_cache(maxsize=1)
        def closing(minute: float) -> float | None:
            return next(iter(alone.windows(60 * minute, 60 * minute + 1, zone)[2].tolist()), None)

        return lambda now: closing(now // 60)

    return [
        Load(
            loads.id[row],
            float(loads.max_kw[row]),
            float(loads.energy_kwh[row]),
            window(row),
            float(loads.min_kw[row]),
            bool(loads.unbroken[row]),
        )
        for row in loads.rows_of(site)
    ]


def _unbacked(settings: Settings, site: int) -> frozenset[str]:
    loads = settings.portfolio.loads
    return frozenset(loads.id[row] for row in loads.rows_of(site) if not loads.may_use_battery[row])


def _demand(settings: Settings, site: int) -> Demand:
    """The profiles' load holds the standby draw, which a simulated battery draws by itself."""
    profiles, zone = settings.profiles, settings.portfolio.zone
    standby_kw = float(settings.portfolio.fleet.standby_kw[site])

    @lru_cache(maxsize=1)
    def synthetic_kw(minute: float) -> tuple[float, float]:
        loads_kw, pvs_kw = synthetic.demand_kw(np.array([site]), np.array([60 * minute]), zone=zone)
        return loads_kw.item(), pvs_kw.item()

    @lru_cache(maxsize=1)
    def demand_kw(now: float) -> tuple[float, float]:
        if profiles is not None:
            load_kw, pv_kw = profiles.load_kw.at(site, now), profiles.pv_kw.at(site, now)
            if not math.isnan(load_kw + pv_kw):
                return load_kw - standby_kw, pv_kw
        return synthetic_kw(now // 60)

    return demand_kw
