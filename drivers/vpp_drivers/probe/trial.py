"""Reads a device by one profile, and says whether the profile fits and what stands in the way of dispatch."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from vpp_drivers.direct.inverter import NO_TIMER, has_timer
from vpp_drivers.direct.measurement import absences, measure, no_value, thousands
from vpp_drivers.direct.setup import BatterySetup
from vpp_drivers.errors import DeviceError, RefusedError
from vpp_drivers.modbus.link import Address, Link
from vpp_drivers.modbus.meter import find_meter
from vpp_drivers.modbus.registers import ModbusRegisters
from vpp_drivers.probe.findings import FoundBattery, FoundMeter, ProbeFindings
from vpp_drivers.probe.sense import nonsense
from vpp_drivers.profiles.catalog import SHIPPED
from vpp_drivers.profiles.formula import Value
from vpp_drivers.profiles.profile import Profile
from vpp_drivers.profiles.schema import Direction, RegisterSpec

_NO_METER = "no meter was found ({}); if there is a SunSpec meter elsewhere, name it under the driver's `meter`"


class MisfitError(Exception):
    """The profile does not read this device's battery, for these reasons."""

    def __init__(self, reasons: Sequence[str], reads_nonsense: bool = False) -> None:
        super().__init__(*reasons)
        self.reasons = reasons
        self.reads_nonsense = reads_nonsense


async def try_profile(link: Link, name: str, profile: Profile, known: ProbeFindings) -> ProbeFindings:
    """Returns what is `known` of a device, with what the profile reads. Raises MisfitError if it does not fit."""
    spec, address = profile.spec, Address(known.host, known.port, known.unit)
    registers = ModbusRegisters(link, address, spec)
    values = await _sensible_values(registers, profile)
    battery = measure(
        BatterySetup(address, profile, math.inf, math.inf, math.inf), values, registers.why_absent
    ).battery

    found = replace(known, profile=name, manufacturer=known.manufacturer or spec.manufacturer)
    ratings_kw = battery.available_charge_kw, battery.available_discharge_kw
    found.battery = FoundBattery(
        battery.soc, battery.battery_kw, thousands(spec.read.capacity_wh, values) or None, *ratings_kw
    )
    if found.ac_power_kw is None:
        found.ac_power_kw = thousands(spec.read.ac_w, values)
    found.reasons = _unmet(profile, values, registers)
    guarded = has_timer(profile, values)
    if not guarded:
        found.reasons.append(NO_TIMER)
    try:
        found.meter = await _meter(link, address, profile, values, registers)
    except DeviceError as error:
        found.reasons.append(_NO_METER.format(error))
    found.dispatchable = not found.reasons
    found.notes = [*([] if profile.regulates else ["It is too slow for regulation."]), *spec.notes]
    found.configuration = _entry(address, name, found.battery, guarded)
    return found


async def unreadable(link: Link, address: Address, profile: Profile) -> list[str]:
    """Returns a note for each register that the profile gives by address and the device gives no value for.

    That includes those which the driver only writes, where a wrong address would otherwise show at the first command.
    """
    registers, notes = ModbusRegisters(link, address, profile.spec), []
    for name, source in profile.spec.registers.items():
        try:
            if isinstance(source, RegisterSpec) and (await registers.read([name]))[name] is None:
                notes.append(f"{registers.why_absent(name)}.")
        except DeviceError as error:
            notes.append(f"{error}.")
    return notes


async def sunspec_meter(link: Link, places: Sequence[Address], positive: Direction | None = None) -> FoundMeter:
    """Reads the first SunSpec meter at these places. Raises DeviceError if there is none."""
    return FoundMeter(*await (await find_meter(link, places, positive)).read())


async def _sensible_values(registers: ModbusRegisters, profile: Profile) -> dict[str, Value]:
    read = profile.spec.read
    try:
        values = await registers.read(profile.polled)
    except RefusedError as error:
        raise MisfitError([str(error)]) from None
    if absent := [
        f"it {no_value(what, formula, values, registers.why_absent)}"
        for what, formula in (("the state of charge", read.soc_percent), ("the battery power", read.battery_w))
        if formula.number(values) is None
    ]:
        raise MisfitError(absent)
    if impossible := nonsense(profile.spec, values, registers):
        raise MisfitError(impossible, reads_nonsense=True)
    if not any(values.values()):
        raise MisfitError(["every register holds zero, as on a device that answers any address"])
    return values


def _unmet(profile: Profile, values: Mapping[str, Value], registers: ModbusRegisters) -> list[str]:
    """Returns what the device lacks of the profile's requirements, each with the reads that failed."""
    return [
        ": ".join(filter(None, (need.otherwise, absences(need.that, values, registers.why_absent))))
        for need in profile.spec.requires
        if not need.that(values)
    ]


async def _meter(
    link: Link, address: Address, profile: Profile, values: Mapping[str, Value], registers: ModbusRegisters
) -> FoundMeter:
    meter = profile.spec.meter
    if meter.watts is None:
        return await sunspec_meter(link, [address, replace(address, unit=meter.unit)], meter.positive)
    if (kw := thousands(meter.watts, values)) is None:
        raise DeviceError(f"it {no_value('the meter', meter.watts, values, registers.why_absent)}")
    return FoundMeter(kw if meter.positive == "import" else 0.0 - kw, None, None)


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
