"""Checks the arguments that a test gives to a bench."""

from collections.abc import Sequence

from vpp_drivers.config.scalars import ID_MEND, SAFE_ID
from vpp_drivers.errors import InputError, suggest


def check_battery(capacity_kwh: float, max_kw: float, soc: float) -> None:
    if not 0 <= soc <= 1:
        raise InputError("soc", f"{soc:g} is out of range", "Give a fraction from 0 to 1.")
    if not (capacity_kwh > 0 and max_kw >= 0):
        raise InputError("capacity_kwh, max_kw", "no battery has such a size", "Give numbers above 0.")


def checked_name(name: str) -> str:
    if not isinstance(name, str) or not SAFE_ID.fullmatch(name):
        raise InputError("name", f"{name!r} cannot be the id of a site", ID_MEND)
    return name


def check_known(name: str, known: Sequence[str], kind: str) -> None:
    if name not in known:
        raise InputError(kind, f"{name!r} is not a {kind} that can be simulated", suggest(name, known))
