"""Turns the target of `vpp conformance` into a subject, without writing to it."""

import asyncio
from dataclasses import dataclass, replace
from pathlib import Path

from vpp_drivers.cli.arguments import parse_modbus_url
from vpp_drivers.config.broker import BrokerSpec, read_broker
from vpp_drivers.config.devices import DeviceReader, DriverSpec
from vpp_drivers.config.document import Document
from vpp_drivers.config.scalars import ID_MEND, SAFE_ID
from vpp_drivers.config.section import validate
from vpp_drivers.conformance.subjects import DeviceUnderTest, DirectSubject, ProtocolSubject
from vpp_drivers.direct.settings_file import SettingsFile
from vpp_drivers.direct.setup import BatterySetup, SiteSetup
from vpp_drivers.errors import InputError
from vpp_drivers.gateway.settings import load_gateway
from vpp_drivers.modbus.link import Address
from vpp_drivers.mqtt.protocol import Topics
from vpp_drivers.probe.search import probe_host
from vpp_drivers.profiles.catalog import find_profile

# For a device that does not give its own. They bound what is plausible, and are not what is asked of it.
_SOME_KWH, _SOME_KW = 10.0, 10.0


@dataclass(frozen=True)
class Options:
    unit: int | None
    profile: str | None
    site: str | None
    names: str | None
    timer_s: float
    state_dir: Path
    rated_kw: float | None = None


def find_subject(target: str, options: Options) -> DeviceUnderTest:
    if target.startswith(("mqtt://", "mqtts://")):
        return _on_mqtt(target, options)
    if "://" not in target and (Path(target).exists() or target.lower().endswith((".yaml", ".yml"))):
        settings = load_gateway(Path(target))
        if len(settings.site.batteries) > 1:
            raise InputError(target, "it has several batteries", "Test one at a time, from a file that names only it.")
        # In the gateway's own state, whose lock keeps the two from driving the device at once.
        return DirectSubject(
            replace(settings.site, allow_no_watchdog=True), SettingsFile(settings.state_dir), options.timer_s
        )
    return _direct(_on_modbus(target, options), options)


def _direct(battery: BatterySetup, options: Options) -> DeviceUnderTest:
    if options.rated_kw is not None:
        battery = replace(battery, max_charge_kw=options.rated_kw, max_discharge_kw=options.rated_kw)
    elif battery.profile.orders_by_rating:
        problem = f"the profile {battery.profile.name} works out what it writes from the battery's rating"
        raise InputError("--rated-kw", problem, "Give the rating, or test from a gateway's configuration.")
    site = SiteSetup(str(battery), (battery,), allow_no_watchdog=True)
    return DirectSubject(site, SettingsFile(options.state_dir), options.timer_s)


def _on_modbus(target: str, options: Options) -> BatterySetup:
    host, port = parse_modbus_url(target)
    if options.profile is None:
        found = asyncio.run(probe_host(host, port, options.unit))
        if found.profile is None:
            raise InputError(target, found.reasons[0], "See `vpp probe`, or name its --profile.")
        profile, unit = find_profile(found.profile, Path(), "--profile"), found.unit
    else:
        profile = find_profile(options.profile, Path(), "--profile")
        unit = profile.spec.modbus.unit if options.unit is None else options.unit
    if profile.transport != "modbus":
        raise InputError("--profile", f"{profile.name} is a profile for MQTT", "Give the broker, as mqtt://HOST:1883.")
    return BatterySetup(Address(host, port, unit), profile, _SOME_KWH, _SOME_KW, _SOME_KW)


def _on_mqtt(target: str, options: Options) -> DeviceUnderTest:
    here = Document(Path("TARGET"), {}, {})
    broker = read_broker(BrokerSpec(url=target), here, ())
    if (options.site is None) == (options.profile is None):
        mend = "Give --site for a site that speaks the protocol, or --profile for a device with topics of its own."
        raise InputError("TARGET", "a broker is not one device", mend)
    if options.site is not None:
        if not SAFE_ID.fullmatch(options.site):
            raise InputError("--site", f"{options.site!r} cannot be an id", ID_MEND)
        return ProtocolSubject(broker, Topics(), options.site, options.timer_s)

    def place(key: str = "profile", *_: str) -> str:
        return f"--{key}"

    driver = validate(DriverSpec, {"type": "mqtt", "profile": options.profile, "names": options.names}, place)
    return _direct(DeviceReader(here, broker).battery("", driver, (_SOME_KWH, _SOME_KW, _SOME_KW), place), options)
