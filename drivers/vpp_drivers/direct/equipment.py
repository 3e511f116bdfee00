"""A site's inverters and its meter, read as one."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import replace
from typing import TypeVar

from vpp_drivers.direct.inverter import Inverter
from vpp_drivers.direct.measurement import no_value, thousands
from vpp_drivers.direct.saved_settings import SavedSettings, SettingsStore
from vpp_drivers.direct.setup import BatterySetup, SiteSetup
from vpp_drivers.direct.wiring import Wiring
from vpp_drivers.driver import Clock
from vpp_drivers.errors import DeviceError
from vpp_drivers.messages import Reading
from vpp_drivers.modbus.meter import Meter, find_meter

T = TypeVar("T")


class Equipment:
    def __init__(
        self, setup: SiteSetup, wiring: Wiring, settings_store: SettingsStore, clock: Clock, revert_s: float
    ) -> None:
        self._setup = setup
        self._wiring = wiring
        self._settings_store = settings_store
        self._clock = clock
        self._revert_s = revert_s
        self._meter: Meter | None = None
        self.inverters: list[Inverter] = []

    async def read(self) -> Reading:
        measured = await self.each(lambda _, inverter: inverter.measure())
        grid_kw, imported_kwh, exported_kwh = await self._read_meter()
        if abs(grid_kw) > 100 + 100 * sum(max(b.max_charge_kw, b.max_discharge_kw) for b in self._setup.batteries):
            raise DeviceError(f"the meter gives {grid_kw:g} kW, far too much for this site")
        pv_kw = [measurement.pv_kw for measurement in measured if measurement.pv_kw is not None]
        return Reading(
            time=self._clock(),
            grid_kw=grid_kw,
            pv_kw=sum(pv_kw) if pv_kw else None,
            batteries=tuple(measurement.battery for measurement in measured),
            on_grid=all(measurement.on_grid for measurement in measured),
            imported_kwh=imported_kwh,
            exported_kwh=exported_kwh,
            can_regulate=self._setup.regulates,
        )

    async def release(self) -> None:
        await self.each(lambda _, inverter: inverter.release())

    async def pause(self) -> None:
        await self.each(lambda _, inverter: inverter.pause())

    async def each(self, act: Callable[[int, Inverter], Awaitable[T]]) -> list[T]:
        """Side by side. Every inverter has its turn before the failure of one is raised."""
        if not self.inverters:
            saved_list = await asyncio.to_thread(SavedSettings.of_site, self._setup, self._settings_store)
            self.inverters = list(map(self._open, self._setup.batteries, saved_list))
        if len(self.inverters) == 1:
            return [await act(0, self.inverters[0])]
        results = await asyncio.gather(*(act(*pair) for pair in enumerate(self.inverters)), return_exceptions=True)
        for result in results:
            if isinstance(result, BaseException):
                raise result
        return [result for result in results if not isinstance(result, BaseException)]

    def forget_maps(self) -> None:
        """A restart or new firmware may have moved them."""
        self._meter = None
        for battery, inverter in zip(self._setup.batteries, self.inverters, strict=False):
            inverter.registers = self._wiring.registers(battery)

    def _open(self, battery: BatterySetup, saved_settings: SavedSettings) -> Inverter:
        registers = self._wiring.registers(battery)
        return Inverter(battery, registers, saved_settings, self._clock, self._revert_s, self._setup.allow_no_watchdog)

    async def _read_meter(self) -> tuple[float, float | None, float | None]:
        setup, first = self._setup, self._setup.batteries[0]
        spec = first.profile.spec.meter
        if setup.meter is None and spec.watts is not None:
            values, registers = self.inverters[0].values, self.inverters[0].registers
            if (kw := thousands(spec.watts, values)) is None:
                raise DeviceError(f"{first} {no_value('the meter', spec.watts, values, registers.why_absent)}")
            return kw if (setup.meter_positive or spec.positive) == "import" else 0.0 - kw, None, None
        if self._meter is None:
            places = [setup.meter] if setup.meter else [first.address, replace(first.address, unit=spec.unit)]
            positive = setup.meter_positive or (None if setup.meter else spec.positive)
            self._meter = await find_meter(self._wiring.link(places[0]), places, positive)
        return await self._meter.read()
