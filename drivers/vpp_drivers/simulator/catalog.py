"""Finds what simulates a device: a shipped family, or an inverter that is derived from a profile."""

from os import PathLike, fspath
from pathlib import Path

from vpp_drivers.errors import InputError, suggest
from vpp_drivers.modbus.link import Address
from vpp_drivers.mqtt.connection import Broker
from vpp_drivers.profiles.catalog import find_profile, names_a_file
from vpp_drivers.profiles.profile import Profile
from vpp_drivers.simulator.derived.inverter import DerivedInverter, typical_of
from vpp_drivers.simulator.derived.places import modbus_sources
from vpp_drivers.simulator.families import FAMILIES, INVERTERS
from vpp_drivers.simulator.inverter import Installation, SimulatedInverter
from vpp_drivers.simulator.mqtt_home import MqttHome
from vpp_drivers.simulator.response import Response

Family = str | PathLike[str] | Profile  # a shipped family's name, a profile's file, or a profile


def find_family(family: Family) -> str | Profile:
    """Returns the name of a shipped family, or a profile to derive the device from. Raises InputError."""
    if isinstance(family, Profile):
        return family_of(family)
    if isinstance(family, PathLike):
        return family_of(find_profile(str(Path(fspath(family)).absolute()), Path(), "family"))
    if family in FAMILIES:
        return family
    if not names_a_file(str(family)):
        mend = f"{suggest(str(family), FAMILIES)} A profile of your own is named by its .yaml file."
        raise InputError("family", f"{family!r} is not a family that can be simulated", mend)
    return family_of(find_profile(family, Path(), "family"))


def family_of(profile: Profile) -> str | Profile:
    """Returns the family that a profile names, or else the profile. Raises InputError if neither can be simulated."""
    if profile.family is None:
        modbus_sources(profile)
        return profile
    if profile.family not in INVERTERS:
        mend = f"{suggest(profile.family, INVERTERS)} Without `family`, the device is derived from the profile."
        raise InputError(profile.place("family"), f"the family {profile.family!r} is unknown", mend)
    return profile.family


def usual_unit(family: str | Profile) -> int:
    """Returns the Modbus unit at which such a device answers unless it is told another."""
    return family.spec.modbus.unit if isinstance(family, Profile) else INVERTERS[family].unit


def is_hybrid(family: str | Profile) -> bool:
    """Says whether PV can be connected to such an inverter."""
    return family.spec.read.pv_w is not None if isinstance(family, Profile) else INVERTERS[family].hybrid


def new_inverter(family: str | Profile, installation: Installation, at: Address | Broker) -> SimulatedInverter:
    """Returns a simulated inverter, which is reached `at` an address or a broker."""
    if isinstance(family, Profile):
        return DerivedInverter(installation, family, at.unit if isinstance(at, Address) else usual_unit(family))
    return INVERTERS[family](installation)


def family_name(found: str | Profile) -> str:
    return found.name if isinstance(found, Profile) else found


def typical_response(family: Family) -> Response:
    """Returns a plausible delay, ramp and meter lag for a family or a profile."""
    found = find_family(family)
    if isinstance(found, Profile):
        return typical_of(found)
    return INVERTERS[found].typical if found in INVERTERS else MqttHome.typical
