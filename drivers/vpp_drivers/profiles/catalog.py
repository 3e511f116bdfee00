"""Finds a profile by its name or its file, and checks it."""

from functools import cache
from pathlib import Path

from vpp_drivers.config.document import read_document
from vpp_drivers.config.section import validate
from vpp_drivers.config.text import is_file, user_path
from vpp_drivers.errors import InputError, suggest
from vpp_drivers.profiles.checks import faults
from vpp_drivers.profiles.profile import Profile
from vpp_drivers.profiles.schema import ProfileSpec

SHIPPED = {path.stem: path for path in sorted((Path(__file__).parent / "families").glob("*.yaml"))}


def names_a_file(name: str) -> bool:
    """Says whether a profile's name is a path: one with a slash or a YAML suffix."""
    return "/" in name or name.lower().endswith((".yaml", ".yml"))


def find_profile(name: str, folder: Path, place: str) -> Profile:
    """Returns a shipped profile, or the one in a file whose path is relative to `folder`."""
    if name.lower() in SHIPPED:
        return shipped(name.lower())
    if not names_a_file(name):
        mend = f"{suggest(name, SHIPPED)} A profile of your own is named by its .yaml file."
        raise InputError(place, f"the profile {name!r} is unknown", mend)
    path = folder / user_path(name)
    if not is_file(path):
        raise InputError(place, f"there is no file {path}", "Correct the path.")
    return _read(path, path.stem, None)


@cache
def shipped(name: str) -> Profile:
    return _read(SHIPPED[name], name, name)


def _read(path: Path, name: str, family: str | None) -> Profile:
    document = read_document(path)
    spec = validate(ProfileSpec, document.values, document.place)
    profile = Profile(name, spec, spec.family or family, repr(document.values), document)
    for key, problem, mend in faults(profile):
        raise InputError(document.place(*key), problem, mend)
    return profile
