"""What is known beforehand of a directly driven site."""

from dataclasses import dataclass
from functools import cached_property

from vpp_drivers.modbus.link import Address
from vpp_drivers.mqtt.connection import Broker
from vpp_drivers.profiles.profile import Profile
from vpp_drivers.profiles.schema import Direction

FLASH_WRITES_PER_DAY = 24


@dataclass(frozen=True)
class BatterySetup:
    """A device on MQTT has a `broker`, and `names` to fill in its topics."""

    address: Address
    profile: Profile
    capacity_kwh: float
    max_charge_kw: float
    max_discharge_kw: float
    conversion_efficiency: float = 1.0
    flash_writes_per_day: int = FLASH_WRITES_PER_DAY
    broker: Broker | None = None
    names: tuple[tuple[str, str], ...] = ()

    def __str__(self) -> str:
        if self.broker is None:
            return str(self.address)
        return " ".join([str(self.broker), *(f"{name} {value}" for name, value in self.names)])


@dataclass(frozen=True)
class SiteSetup:
    """`meter` is a SunSpec meter. Without one, the meter is that of the first battery's profile."""

    id: str
    batteries: tuple[BatterySetup, ...]
    meter: Address | None = None
    meter_positive: Direction | None = None
    allow_no_watchdog: bool = False
    saved_as: str | None = None  # where the settings_store holds one site only, so that a new id loses nothing

    @property
    def names(self) -> list[str]:
        """What the owners' settings are saved under. An address may change; these do not."""
        return [f"{self.saved_as or self.id}/{number}" for number in range(len(self.batteries))]

    @cached_property
    def regulates(self) -> bool:
        return all(battery.profile.regulates for battery in self.batteries)

    @cached_property
    def cycle_s(self) -> float:
        return max(battery.profile.spec.cycle for battery in self.batteries)
