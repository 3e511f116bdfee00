"""How a battery is measured and forced through SunSpec model 124 or model 704."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Protocol

from vpp_drivers.messages import BatteryReading
from vpp_drivers.modbus.link import DeviceError
from vpp_drivers.modbus.sunspec import Device, Model

_INVERTER_MODELS = (101, 102, 103, 111, 112, 113, 701)


@dataclass(frozen=True)
class Measurement:
    battery: BatteryReading
    pv_kw: float | None
    on_grid: bool = True


@dataclass(frozen=True)
class Setting:
    """A point that may live in flash: it is written only on change, and put back on release."""

    model: Model
    name: str

    def __str__(self) -> str:
        return f"{self.model.id}.{self.name}"


class Profile(Protocol):
    @property
    def timer(self) -> Setting:
        """The seconds after which the device ends a forced power by itself."""

    @property
    def reserve(self) -> Setting | None:
        """The percentage of charge that the device itself keeps back."""

    @property
    def prerequisites(self) -> dict[Setting, float]:
        """Other settings that forcing needs."""

    async def measure(self) -> Measurement: ...

    async def forced(self) -> bool:
        """Whether the device says that a forced power is in effect."""

    async def force(self, power_kw: float, enter: bool) -> None:
        """Write the power, which also restarts the timer."""

    async def owners_controls(self) -> dict[str, float]:
        """Limits of the owner's own that forcing will overwrite."""

    async def release(self, controls: dict[str, float]) -> None:
        """End the forcing, and put those limits back."""


class StorageProfile:
    """Model 124: a window in percent of `WChaMax`, closed to one value."""

    _BOTH_LIMITS = 3

    def __init__(self, device: Device, power_modules: tuple[int, int] | None) -> None:
        self._device = device
        self._storage = device.need(124)
        self._power_modules = power_modules
        self._rating_w = 0.0
        self.timer = Setting(self._storage, "InOutWRte_RvrtTms")
        self.reserve = Setting(self._storage, "MinRsvPct")
        self.prerequisites = {Setting(self._storage, "ChaGriSet"): 1.0}

    @classmethod
    async def of(cls, device: Device) -> "StorageProfile":
        """Model 124 has no power of its own. Fronius gives it as two modules of model 160, found by name."""
        names = []
        if (modules := device.find(160)) is not None:
            names = [(await modules.text(name)).lower() for name in modules.points if name.startswith("IDStr.")]
        charge, discharge = (
            next((number for number, name in enumerate(names) if name.startswith(start)), None)
            for start in ("stcha", "stdischa")
        )
        return cls(device, None if charge is None or discharge is None else (charge, discharge))

    async def measure(self) -> Measurement:
        values = await self._storage.read("ChaState", "WChaMax")
        soc = _fraction(self._storage, values, "ChaState")
        self._rating_w = self._storage.require(values, "WChaMax")
        battery_kw, pv_kw = await self._powers_kw()
        rating_kw = self._rating_w / 1000
        battery = BatteryReading(soc, battery_kw, available_charge_kw=rating_kw, available_discharge_kw=rating_kw)
        inverter = self._device.find(701)
        return Measurement(battery, pv_kw, on_grid=inverter is None or (await inverter.read("ConnSt"))["ConnSt"] != 0)

    async def forced(self) -> bool:
        values = await self._storage.read("StorCtl_Mod", "OutWRte")  # the rate brings its scale factor for writing
        return values["StorCtl_Mod"] == self._BOTH_LIMITS

    async def force(self, power_kw: float, enter: bool) -> None:
        percent = max(-100.0, min(100.0, 100 * 1000 * power_kw / self._rating_w)) if self._rating_w else 0.0
        await self._storage.write(OutWRte=percent, InWRte=-percent)
        if enter:
            await self._storage.write(StorCtl_Mod=self._BOTH_LIMITS)

    async def owners_controls(self) -> dict[str, float]:
        """A window that forces power is some controller's leftover, and is not worth keeping."""
        values = await self._storage.read("StorCtl_Mod", "OutWRte", "InWRte")
        known = {name: value for name, value in values.items() if value is not None and value >= 0}
        return known if len(known) == len(values) and known["StorCtl_Mod"] else {}

    async def release(self, controls: dict[str, float]) -> None:
        await self._storage.write(StorCtl_Mod=0)
        await self._storage.read("OutWRte")
        await self._storage.write(OutWRte=controls.get("OutWRte", 100), InWRte=controls.get("InWRte", 100))
        if controls:
            await self._storage.write(StorCtl_Mod=controls["StorCtl_Mod"])

    async def _powers_kw(self) -> tuple[float, float | None]:
        modules = self._device.find(160)
        if modules is not None and self._power_modules is not None:
            values = await modules.read(*(name for name in modules.points if name.startswith("DCW.")))
            charge_w, discharge_w = (modules.require(values, f"DCW.{number}") for number in self._power_modules)
            pv_w = sum(watts or 0 for watts in values.values()) - charge_w - discharge_w
            return (discharge_w - charge_w) / 1000, pv_w / 1000
        if (battery := self._device.find(802)) is not None:
            return await battery.value("W") / 1000, None
        if modules is not None:
            raise DeviceError(f"{self._device.address} has PV inputs, but no point that gives the battery's own power")
        return await self._device.need(*_INVERTER_MODELS).value("W") / 1000, None


class SetpointProfile:
    """Model 704: a setpoint for the whole inverter, which must therefore have no PV of its own."""

    _PERCENT, _WATTS = 0, 1

    def __init__(self, device: Device, percent_of_w: float | None) -> None:
        self._inverter = device.need(701)
        self._control = device.need(704)
        self._battery = device.need(713, 802)
        self._percent_of_w = percent_of_w
        self.timer = Setting(self._control, "WSetRvrtTms")
        self.reserve = None if (battery := device.find(802)) is None else Setting(battery, "SoCRsvMin")
        self.prerequisites = {Setting(self._control, "WSetEnaRvrt"): 0.0}

    @classmethod
    async def of(cls, device: Device) -> "SetpointProfile":
        """Use watts, or percent of the rating on a device that has nothing else."""
        if (await device.need(704).read("WSet"))["WSet"] is not None:
            return cls(device, None)
        if not (rating_w := await device.need(702).value("WMaxRtg")):
            raise DeviceError(f"{device.address} takes only a percentage, and gives its rating as 0 W")
        return cls(device, rating_w)

    async def measure(self) -> Measurement:
        values = await self._inverter.read("W", "ConnSt", "TotWhInj", "TotWhAbs")
        charged_kwh, discharged_kwh = (
            None if (wh := values[n]) is None else wh / 1000 for n in ("TotWhAbs", "TotWhInj")
        )
        battery = BatteryReading(
            soc=_fraction(self._battery, await self._battery.read("SoC"), "SoC"),
            battery_kw=self._inverter.require(values, "W") / 1000,
            charged_kwh=charged_kwh,
            discharged_kwh=discharged_kwh,
        )
        return Measurement(battery, pv_kw=None, on_grid=values["ConnSt"] != 0)

    async def forced(self) -> bool:
        values = await self._control.read("WSetEna", "WSet", "WSetPct")  # the setpoints bring their scale factors
        return values["WSetEna"] == 1

    async def force(self, power_kw: float, enter: bool) -> None:
        if self._percent_of_w is None:
            mode = {"WSetMod": self._WATTS} if enter else {}
            await self._control.write(**mode, WSet=1000 * power_kw)
        else:
            await self._control.write(WSetPct=max(-100.0, min(100.0, 100 * 1000 * power_kw / self._percent_of_w)))
            if enter:
                await self._control.write(WSetMod=self._PERCENT)
        if enter:
            await self._control.write(WSetEna=1)

    async def owners_controls(self) -> dict[str, float]:
        return {}

    async def release(self, controls: dict[str, float]) -> None:
        await self._control.write(WSetEna=0)


PROFILES: dict[str, Callable[[Device], Awaitable[Profile]]] = {
    "sunspec-124": StorageProfile.of,
    "sunspec-704": SetpointProfile.of,
}


def _fraction(model: Model, values: dict[str, float | None], name: str) -> float:
    percent = round(model.require(values, name), 6)
    if not 0 <= percent <= 100:
        raise DeviceError(f"{model.device} gives a state of charge of {percent:g} %")
    return percent / 100
