"""One cycle of a Modbus site: read the meter and the inverters, apply the command law, write."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from vpp_drivers.driver import Clock, Listener
from vpp_drivers.law import Bands, Room, battery_power
from vpp_drivers.messages import Command, Reading, Signal
from vpp_drivers.modbus.inverter import Inverter, SettingsVault
from vpp_drivers.modbus.link import Address, DeviceError, Link
from vpp_drivers.modbus.meter import METER_MODELS, Direction, FreezeWatch, Meter
from vpp_drivers.modbus.profiles import PROFILES
from vpp_drivers.modbus.sunspec import discover
from vpp_drivers.net_load import NetLoadEstimator

USUAL_METER_UNIT = 200
_FAILURES_BEFORE_RELEASE = 3


@dataclass(frozen=True)
class BatterySetup:
    address: Address
    profile: str
    capacity_kwh: float
    max_charge_kw: float
    max_discharge_kw: float


@dataclass(frozen=True)
class SiteSetup:
    """Without a `meter`, it is sought in the first inverter's own map and then at unit 200 of its host."""

    id: str
    batteries: tuple[BatterySetup, ...]
    meter: Address | None = None
    meter_positive: Direction | None = None
    allow_no_watchdog: bool = False

    @property
    def names(self) -> list[str]:
        """What the owners' settings are saved under. An address may change; these do not."""
        return [f"{self.id}/{number}" for number in range(len(self.batteries))]


class ModbusSite:
    def __init__(
        self,
        setup: SiteSetup,
        link_to: Callable[[Address], Link],
        vault: SettingsVault,
        listener: Listener,
        clock: Clock,
        revert_s: int,
    ) -> None:
        self._setup = setup
        self._link_to = link_to
        self._vault = vault
        self._listener = listener
        self._clock = clock
        self._revert_s = revert_s
        self._inverters: dict[BatterySetup, Inverter] = {}
        self._meter: Meter | None = None
        self._net_load = NetLoadEstimator(1)
        self._freeze_watch = FreezeWatch()
        self._failures = 0
        self.command: Command | None = None

    async def cycle(self, signal: Signal) -> None:
        try:
            if self._live_command() is None:
                await self._release()  # first, so that a broken meter cannot keep a battery forced
            reading = await self._read()
            self._listener.on_reading(self._setup.id, reading)
            await self._obey(reading, signal)
            self._failures = 0
        except DeviceError as error:
            self._listener.on_trouble("device_error", self._setup.id, str(error))
            self._failures += 1
            if self._failures % _FAILURES_BEFORE_RELEASE == 0:
                with suppress(DeviceError):
                    await self._release()
                # A restart or new firmware may have moved the map.
                self._inverters, self._meter = {}, None

    def _live_command(self) -> Command | None:
        """The command, if it lasts for the one second that is the shortest revert timer."""
        return self.command if self.command is not None and self.command.live(self._clock() + 1) else None

    async def _inverter(self, battery: BatterySetup) -> Inverter:
        if battery not in self._inverters:
            device = await discover(self._link_to(battery.address), battery.address)
            profile = await PROFILES[battery.profile](device)
            name = self._setup.names[self._setup.batteries.index(battery)]
            inverter = await Inverter.open(name, profile, self._vault, self._setup.allow_no_watchdog)
            self._inverters[battery] = inverter
        return self._inverters[battery]

    async def _find_meter(self) -> Meter:
        address = self._setup.meter or self._setup.batteries[0].address
        device = await discover(self._link_to(address), address)
        if self._setup.meter is None and device.find(*METER_MODELS) is None:
            device = await discover(self._link_to(address), replace(address, unit=USUAL_METER_UNIT))
        return await Meter.of(device, self._setup.meter_positive)

    async def _read(self) -> Reading:
        inverters = [await self._inverter(battery) for battery in self._setup.batteries]
        self._meter = self._meter or await self._find_meter()
        for inverter in inverters:
            await inverter.read_settings()
        measured = [await inverter.profile.measure() for inverter in inverters]
        grid_kw, imported_kwh, exported_kwh = await self._meter.read()

        batteries = tuple(
            replace(measurement.battery, reserve_soc=inverter.owners_reserve_soc)
            for measurement, inverter in zip(measured, inverters, strict=True)
        )
        forcing = all(inverter.forcing for inverter in inverters)
        self._freeze_watch.check(self._clock(), grid_kw, sum(battery.battery_kw for battery in batteries), forcing)
        if obstacle := next((inverter.obstacle for inverter in inverters if inverter.obstacle), None):
            self._listener.on_trouble("device_error", self._setup.id, obstacle)
            batteries = tuple(replace(b, available_charge_kw=0.0, available_discharge_kw=0.0) for b in batteries)
        pv_kw = [measurement.pv_kw for measurement in measured if measurement.pv_kw is not None]
        return Reading(
            time=self._clock(),
            grid_kw=grid_kw,
            pv_kw=sum(pv_kw) if pv_kw else None,
            batteries=batteries,
            on_grid=all(measurement.on_grid for measurement in measured),
            imported_kwh=imported_kwh,
            exported_kwh=exported_kwh,
        )

    async def _obey(self, reading: Reading, signal: Signal) -> None:
        now = self._clock()
        battery_kw = sum(battery.battery_kw for battery in reading.batteries)
        net_load_kw = self._net_load.update(now, np.array([reading.grid_kw]), np.array([battery_kw]))
        command = self._live_command()
        inverters = [self._inverters[battery] for battery in self._setup.batteries]
        if command is None or not reading.on_grid or any(inverter.obstacle for inverter in inverters):
            await self._release()
            return
        # The timer never outlasts the command, so a dead service leaves nothing forced after the command expires.
        revert_s = max(1, min(self._revert_s, math.floor(command.expires - now)))
        powers_kw = battery_power(Bands.of(command), net_load_kw, self._room(reading, command), signal.at(now))
        for inverter, power_kw, battery in zip(inverters, powers_kw, command.batteries, strict=True):
            await inverter.force(now, float(power_kw), battery.min_soc, revert_s)

    def _room(self, reading: Reading, command: Command) -> Room:
        """What the batteries could keep up until the timer runs out, should this be the last write."""
        setups = self._setup.batteries
        rated_kw = np.array([(b.max_charge_kw, b.max_discharge_kw) for b in setups])
        available_kw = np.array([(b.available_charge_kw, b.available_discharge_kw) for b in reading.batteries], float)
        reserve_soc = np.array([b.reserve_soc for b in reading.batteries], float)
        return Room(*np.fmin(rated_kw, available_kw).T).within(
            soc=np.array([b.soc for b in reading.batteries]),
            min_soc=np.fmax([b.min_soc for b in command.batteries], reserve_soc),
            max_soc=np.array([b.max_soc for b in command.batteries]),
            capacity_kwh=np.array([b.capacity_kwh for b in setups]),
            hold_s=self._revert_s,
        )

    async def _release(self) -> None:
        """Release every inverter that answers before reporting one that does not."""
        failure = None
        for battery in self._setup.batteries:
            try:
                await (await self._inverter(battery)).release()
            except DeviceError as error:
                failure = error
        if failure is not None:
            raise failure
