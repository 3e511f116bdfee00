"""The arguments that the planning commands share."""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import Annotated, Literal
from zoneinfo import ZoneInfo

import typer

from vpp_drivers.errors import InputError

Format = Annotated[Literal["csv", "parquet"], typer.Option("--format", help="The tables' format.")]


def parse_time(text: str, zone: ZoneInfo, option: str) -> float:
    """A time with no offset is in the configuration's zone."""
    mend = "Write it as 2030-01-31T16:00:00Z, or with an offset such as +01:00."
    try:
        moment = datetime.fromisoformat(text.upper())
    except ValueError:
        raise InputError(option, f"{text!r} is not a time", mend) from None
    if not 1970 <= moment.year < 2200:
        raise InputError(option, f"the year {moment.year} is out of range", mend)
    earlier, later = (moment.replace(tzinfo=moment.tzinfo or zone, fold=fold).timestamp() for fold in (0, 1))
    if earlier != later:
        raise InputError(option, f"{text} {'comes twice' if earlier < later else 'does not exist'} in {zone}", mend)
    return earlier


@contextmanager
def writing_to(out: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        problem = f"{error.filename or out} cannot be written ({error.strerror or error})"
        raise InputError("--out", problem, "Give a folder that can be written.") from None
