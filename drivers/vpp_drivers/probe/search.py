"""Tries a device's SunSpec map, and then each profile that could fit it."""

import json
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

from vpp_drivers.direct.inverter import NO_TIMER, has_timer, unmet
from vpp_drivers.direct.measurement import measure, thousands
from vpp_drivers.direct.setup import BatterySetup
from vpp_drivers.errors import DeviceError, InputError, RefusedError
from vpp_drivers.modbus.link import Address, Link, UnreachableError
from vpp_drivers.modbus.meter import METER_MODELS, find_meter
from vpp_drivers.modbus.registers import ModbusRegisters
from vpp_drivers.modbus.sunspec import discover
from vpp_drivers.probe.findings import Findings, FoundBattery, FoundMeter
from vpp_drivers.profiles.catalog import SHIPPED, shipped
from vpp_drivers.profiles.formula import Value
from vpp_drivers.profiles.profile import Profile

_INVERTER_MODELS = (101, 102, 103, 111, 112, 113, 701)
_STORAGE_MODELS = (124, 713, 802)


async def probe_host(host: str, port: int, unit: int | None, chosen: Mapping[str, Profile] | None = None) -> Findings:
    """`chosen` holds the profiles to try, each by what a configuration would call it."""
    profiles = chosen or {name: profile for name in SHIPPED if (profile := shipped(name)).transport == "modbus"}
    usual = [profile.spec.modbus.unit for profile in profiles.values()]
    units = [unit] if unit is not None else list(dict.fromkeys([*usual, 1] if chosen else [1, *usual, 0]))
    link, results, failure = Link(host, port), [], None
    try:
        for patient in (False, True):
            for address in (Address(host, port, number) for number in (units[:1] if patient else units)):
                try:
                    results.append(await _probe_unit(link, address, profiles, by_maker=chosen is None))
                except UnreachableError as error:
                    raise InputError(
                        "URL", str(error), "Check the host and the port, and that Modbus TCP is on."
                    ) from None
                except DeviceError as error:
                    failure = failure or error
                if results and results[-1].battery is not None:
                    return results[-1]
            if failure is None or any(found.sunspec_models for found in results):
                break
            for profile in profiles.values():  # some devices are deaf just after they connect
                link.allow(profile.spec.modbus.reply_within, profile.spec.modbus.pause_after_connecting)
    finally:
        link.close()
    if not results:
        raise InputError("URL", str(failure), "Check the unit, and that no other client holds its one connection.")
    return max(results, key=lambda found: bool(found.sunspec_models))


async def _probe_unit(link: Link, address: Address, profiles: Mapping[str, Profile], by_maker: bool) -> Findings:
    found = Findings(address.host, address.port, address.unit)
    with suppress(RefusedError):
        await _read_sunspec(link, address, found)

    def rank(name: str) -> tuple[bool, bool]:
        spec = profiles[name].spec
        return spec.manufacturer is None, spec.modbus.unit != address.unit

    fits = []
    for name in sorted(profiles, key=rank):
        maker = profiles[name].spec.manufacturer
        # One maker's addresses may hold anything on another's device.
        if not (by_maker and maker and found.manufacturer and maker.lower() not in found.manufacturer.lower()):
            with suppress(RefusedError):
                if (fit := await _try_profile(link, address, name, profiles[name], found)) is not None:
                    fits.append(fit)
                    if fit.dispatchable or maker:
                        return fit
    if fits:
        return min(fits, key=lambda fit: len(fit.reasons))
    misfits, found.notes = found.notes, []
    if misfits and not by_maker:
        found.reasons = misfits
    elif set(found.sunspec_models) & set(_STORAGE_MODELS):
        found.reasons.append(
            "it has a storage model, but gives no state of charge or no battery power: no battery is there"
        )
    elif found.sunspec_models:
        found.reasons.append("it has no battery")
    else:
        found.reasons.append("it has no SunSpec map, and fits no profile; check the unit")
    return found


async def _read_sunspec(link: Link, address: Address, found: Findings) -> None:
    device = await discover(link, address)
    found.sunspec_models = [model.id for model in device.models]
    if (common := device.find(1)) is not None:
        texts = [await common.text(name) or None for name in ("Mn", "Md", "Vr", "SN")]
        found.manufacturer, found.model, found.firmware, found.serial_number = texts
    if (model := device.find(*_INVERTER_MODELS, *METER_MODELS)) is not None:
        watts, hertz = (await model.read("W", "Hz")).values()
        found.ac_power_kw = None if watts is None else round(watts / 1000, 6)
        found.frequency_hz = None if hertz is None else round(hertz, 4)
    if device.find(*METER_MODELS) is not None:
        found.meter = await _sunspec_meter(link, [address])


async def _sunspec_meter(link: Link, places: list[Address]) -> FoundMeter | None:
    try:
        return FoundMeter(*await (await find_meter(link, places, None)).read())
    except DeviceError:
        return None


async def _try_profile(link: Link, address: Address, name: str, profile: Profile, known: Findings) -> Findings | None:
    spec = profile.spec
    values = await ModbusRegisters(link, address, spec).read(profile.polled)
    try:
        battery = measure(BatterySetup(address, profile, math.inf, math.inf, math.inf), values).battery
    except DeviceError as error:
        known.notes.append(f"As {name}: {error}")
        return None
    if not any(values.values()):  # some devices answer every address with zero
        return None

    found = replace(known, profile=name, manufacturer=known.manufacturer or spec.manufacturer)
    ratings_kw = battery.available_charge_kw, battery.available_discharge_kw
    found.battery = FoundBattery(
        battery.soc, battery.battery_kw, thousands(spec.read.capacity_wh, values) or None, *ratings_kw
    )
    if found.ac_power_kw is None:
        found.ac_power_kw = thousands(spec.read.ac_w, values)
    found.meter = await _meter(link, address, profile, values) or known.meter
    found.reasons = unmet(profile, values)
    guarded = has_timer(profile, values)
    if not guarded:
        found.reasons.append(NO_TIMER)
    if found.meter is None:
        found.reasons.append(
            "no meter was found; if there is a SunSpec meter elsewhere, name it under the driver's `meter`"
        )
    found.dispatchable = not found.reasons
    found.notes = [*([] if profile.regulates else ["It is too slow for regulation."]), *spec.notes]
    found.configuration = _entry(address, name, found.battery, guarded)
    return found


async def _meter(link: Link, address: Address, profile: Profile, values: Mapping[str, Value]) -> FoundMeter | None:
    meter = profile.spec.meter
    if meter.watts is None:
        return await _sunspec_meter(link, [address, replace(address, unit=meter.unit)])
    kw = thousands(meter.watts, values)
    return None if kw is None else FoundMeter(kw if meter.positive == "import" else 0.0 - kw, None, None)


def _entry(address: Address, profile: str, battery: FoundBattery, guarded: bool) -> str:
    """A rating that the device does not give is left empty, so that it must be filled in."""
    lines = [
        "  - id: home-01",
        "    driver:",
        "      type: modbus",
        f"      profile: {profile if profile in SHIPPED else json.dumps(profile)}",
        f"      host: {json.dumps(address.host) if ':' in address.host else address.host}",
        f"      port: {address.port}",
        f"      unit: {address.unit}",
        *([] if guarded else ["      # allow_no_watchdog: true  # it then stays forced if the service dies"]),
        "    batteries:",
    ]
    for start, name in (("-", "capacity_kwh"), (" ", "max_charge_kw"), (" ", "max_discharge_kw")):
        value = getattr(battery, name)
        lines.append(f"      {start} {name}: {f'{value:g}' if value else ' # fill in: the device does not say'}")
    return "\n".join(lines)
