"""The keys that say how a site's devices are reached, and the set-up that they describe."""

import re
from collections.abc import Callable
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from vpp_drivers.config.broker import BrokerSpec, read_broker
from vpp_drivers.config.document import Document
from vpp_drivers.config.scalars import Port, Unit, mistake
from vpp_drivers.config.section import Named, Section
from vpp_drivers.direct.setup import FLASH_WRITES_PER_DAY, BatterySetup, SiteSetup
from vpp_drivers.errors import InputError, suggest
from vpp_drivers.modbus.link import Address
from vpp_drivers.mqtt.connection import Broker
from vpp_drivers.profiles.catalog import SHIPPED, find_profile
from vpp_drivers.profiles.profile import Profile
from vpp_drivers.profiles.schema import Direction

Place = Callable[..., str]  # the keys below `driver`, to where they stand


def _pairs(value: object) -> object:
    """A table's cell, or an option, spells them as `portal=c0619ab12345`."""
    return dict(pair.partition("=")[::2] for pair in value.split()) if isinstance(value, str) else value


class AddressSpec(Section):
    host: Annotated[str, Field(min_length=1)] | None = None
    port: Port | None = None
    unit: Unit | None = None


class MeterSpec(AddressSpec):
    positive: Direction | None = None


class DeviceSpec(AddressSpec):
    profile: str | None = None
    names: Annotated[Named[str], BeforeValidator(_pairs)] | None = None
    conversion_efficiency: Annotated[float, Field(ge=0.5, le=1)] | None = None
    flash_writes_per_day: Annotated[int, Field(ge=0)] | None = None


class DriverSpec(DeviceSpec):
    type: Literal["mqtt", "modbus"]
    broker: BrokerSpec | None = None
    meter: MeterSpec | None = None
    allow_no_watchdog: bool = False

    @property
    def direct(self) -> bool:
        """Otherwise the site speaks the protocol, by itself or through a gateway."""
        return self.type == "modbus" or self.profile is not None

    def of(self, device: DeviceSpec | None) -> Self:
        return self.model_copy(update=(device or DeviceSpec()).model_dump(exclude_none=True))

    @model_validator(mode="after")
    def _suits_its_type(self) -> Self:
        if not self.direct and (extra := sorted(self.model_fields_set - {"type"})):
            mend = "Remove it, set the type to modbus, or name the profile of the device's own topics."
            raise mistake("it is for a Modbus driver, or one with a profile", mend, extra[0])
        return self


class DeviceReader:
    """Reads each profile and each broker once, and sees that no device is named twice."""

    def __init__(self, document: Document, broker: Broker | None) -> None:
        self._document = document
        self._broker = broker
        self._profiles: dict[str, Profile] = {}
        self._brokers: dict[BrokerSpec, Broker] = {}
        self._sites: dict[str, str] = {}

    def battery(self, site: str, driver: DriverSpec, ratings: tuple[float, float, float], place: Place) -> BatterySetup:
        """`ratings` are the capacity, and the most that it takes and gives."""
        profile = self._profile(driver, place)
        for key in ("host", "port", "unit") if profile.transport == "mqtt" else ("broker", "names"):
            if getattr(driver, key) is not None:
                raise InputError(place(key), f"it does not apply to a device on {profile.transport}", "Remove it.")
        if driver.conversion_efficiency is not None and profile.spec.battery_power == "ac":
            raise InputError(place("conversion_efficiency"), f"{profile.name} gives AC power already", "Remove it.")
        budget = FLASH_WRITES_PER_DAY if driver.flash_writes_per_day is None else driver.flash_writes_per_day
        if budget < (least := 2 * len(profile.persistent)):
            problem = f"taking and releasing this device once can take {least} writes"
            raise InputError(place("flash_writes_per_day"), problem, f"Allow at least {least}.")

        broker, modbus = None, profile.spec.modbus
        if profile.transport == "mqtt":
            broker = self._broker_of(driver, place)
            address = Address(broker.host, broker.port)
        elif driver.host is None:
            raise InputError(place(), "the host is missing", "Give the inverter's address.")
        else:
            address = Address(
                driver.host, driver.port or modbus.port, modbus.unit if driver.unit is None else driver.unit
            )
        names = _names(profile, driver.names or {}, place)
        setup = BatterySetup(address, profile, *ratings, driver.conversion_efficiency or 1.0, budget, broker, names)

        identity = f"{setup} {profile.name if broker else ''}"
        if identity in self._sites:
            mend = "Give each battery its own host, port, unit or names; in a list of sites, under its `device`."
            raise InputError(place(), f"{setup} is already a battery of {self._sites[identity]}", mend)
        self._sites[identity] = site
        return setup

    def _profile(self, driver: DriverSpec, place: Place) -> Profile:
        if (name := driver.profile) is None:
            raise InputError(place(), "the profile is missing", f"{suggest('', SHIPPED)} `vpp probe` finds it.")
        if name not in self._profiles:
            self._profiles[name] = find_profile(name, self._document.path.parent, place("profile"))
        if (profile := self._profiles[name]).transport != driver.type:
            problem = f"{profile.name} is a profile for {profile.transport}"
            raise InputError(place("profile"), problem, f"Set the driver's type to {profile.transport}.")
        return profile

    def _broker_of(self, driver: DriverSpec, place: Place) -> Broker:
        if driver.broker is None:
            if self._broker is None:
                raise InputError(place(), "no broker is named", 'Add broker: {url: "mqtt://HOST:1883"}.')
            return self._broker
        if driver.broker not in self._brokers:
            try:
                self._brokers[driver.broker] = read_broker(driver.broker, self._document, ("broker",))
            except InputError as error:
                raise InputError(place("broker"), error.problem, error.mend) from None
        return self._brokers[driver.broker]


def site_setup(site: str, batteries: tuple[BatterySetup, ...], driver: DriverSpec, place: Place) -> SiteSetup:
    meter, first, address = driver.meter, batteries[0], None
    if meter is not None and meter.model_fields_set - {"positive"}:
        if first.broker is not None and meter.host is None:
            raise InputError(place("meter"), "the host is missing", "Give the SunSpec meter's address.")
        beside = first.broker is None and meter.host in (None, first.address.host)
        usual = Address(first.address.host, first.address.port, first.profile.spec.meter.unit)
        usual = usual if beside else Address(meter.host or "")
        address = Address(usual.host, meter.port or usual.port, usual.unit if meter.unit is None else meter.unit)
    return SiteSetup(site, batteries, address, meter.positive if meter else None, driver.allow_no_watchdog)


def _names(profile: Profile, names: dict[str, str], place: Place) -> tuple[tuple[str, str], ...]:
    for name in sorted(profile.placeholders - names.keys()):
        raise InputError(place("names"), f"the topics of {profile.name} need a {name}", f"Add names: {{{name}: ...}}.")
    for name, value in names.items():
        if name not in profile.placeholders:
            raise InputError(place("names"), f"no topic has a {name!r}", suggest(name, profile.placeholders))
        if not re.fullmatch(r"[^/+#\x00-\x1f]+", value):
            raise InputError(place("names"), f"{value!r} cannot be a level of a topic", "Use no /, + or #.")
    return tuple(sorted(names.items()))
