"""Tries a device's SunSpec map, and then each profile that could fit it."""

from collections.abc import Mapping
from contextlib import suppress

from vpp_drivers.errors import DeviceError, InputError, RefusedError
from vpp_drivers.modbus.link import Address, Link, UnreachableError
from vpp_drivers.modbus.meter import METER_MODELS
from vpp_drivers.modbus.sunspec import discover
from vpp_drivers.probe.findings import ProbeFindings
from vpp_drivers.probe.trial import MisfitError, sunspec_meter, try_profile, unreadable
from vpp_drivers.profiles.catalog import SHIPPED, shipped
from vpp_drivers.profiles.profile import Profile

_INVERTER_MODELS = (101, 102, 103, 111, 112, 113, 701)
_STORAGE_MODELS = (124, 713, 802)


async def probe_host(
    host: str, port: int, unit: int | None, chosen: Mapping[str, Profile] | None = None
) -> ProbeFindings:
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


async def _probe_unit(link: Link, address: Address, profiles: Mapping[str, Profile], by_maker: bool) -> ProbeFindings:
    found = ProbeFindings(address.host, address.port, address.unit)
    with suppress(RefusedError):
        await _read_sunspec(link, address, found)

    def rank(name: str) -> tuple[bool, bool]:
        spec = profiles[name].spec
        return spec.manufacturer is None, spec.modbus.unit != address.unit

    fits, misfits = [], {}
    for name in sorted(profiles, key=rank):
        maker = profiles[name].spec.manufacturer
        # One maker's addresses may hold anything on another's device.
        if by_maker and maker and found.manufacturer and maker.lower() not in found.manufacturer.lower():
            continue
        try:
            fit = await try_profile(link, name, profiles[name], found)
        except MisfitError as misfit:
            misfits[name] = misfit
            continue
        if not by_maker:
            fit.notes[:0] = await unreadable(link, address, profiles[name])
        if fit.dispatchable or maker:
            return fit
        fits.append(fit)
    if fits:
        return min(fits, key=lambda fit: len(fit.reasons))
    found.reasons = _why_none_fits(found, misfits, by_maker)
    return found


def _why_none_fits(found: ProbeFindings, misfits: Mapping[str, MisfitError], by_maker: bool) -> list[str]:
    """Of the profiles that the user did not choose, only those that read nonsense are worth a word."""
    told = [
        f"As {name}: {reason}"
        for name, misfit in misfits.items()
        for reason in misfit.reasons
        if misfit.reads_nonsense or not by_maker
    ]
    has_storage = not set(found.sunspec_models).isdisjoint(_STORAGE_MODELS)
    if told and (has_storage or not by_maker):
        return told
    if has_storage:
        return ["it has a storage model, but gives no state of charge or no battery power: no battery is there"]
    if found.sunspec_models:
        return told or ["it has no battery"]
    return ["it has no SunSpec map, and fits no profile; check the unit", *told]


async def _read_sunspec(link: Link, address: Address, found: ProbeFindings) -> None:
    device = await discover(link, address)
    found.sunspec_models = [model.id for model in device.models]
    for key, text in (await device.nameplate()).items():
        setattr(found, key, text)
    if (model := device.find(*_INVERTER_MODELS, *METER_MODELS)) is not None:
        watts, hertz = (await model.read("W", "Hz")).values()
        found.ac_power_kw = None if watts is None else round(watts / 1000, 6)
        found.frequency_hz = None if hertz is None else round(hertz, 4)
    if device.find(*METER_MODELS) is not None:
        with suppress(DeviceError):
            found.meter = await sunspec_meter(link, [address])
