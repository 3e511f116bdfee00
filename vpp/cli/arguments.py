"""The arguments and the log that several commands share."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import Annotated, Literal
from zoneinfo import ZoneInfo

import typer

from vpp_drivers.errors import InputError

Config = Annotated[Path, typer.Argument(metavar="CONFIG", help="The configuration file.", show_default=False)]
Format = Annotated[Literal["csv", "parquet"], typer.Option("--format", help="The tables' format.")]
Duration = Annotated[
    str | None, typer.Option(metavar="TIME", help="Stop after this long, such as 30s or 5min.", show_default=False)
]


def parse_duration_s(text: str | None) -> float:
    """Endless if none is given. A bare number is seconds."""
    from vpp_drivers.config.scalars import duration_s

    try:
        return float("inf") if text is None else duration_s(f"{text}s" if text.isdecimal() else text)
    except ValueError:
        raise InputError("--duration", f"{text!r} is not a duration", "Write it as 30s, 5min or 2h.") from None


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


def start_log(level: int = logging.INFO, handler: logging.Handler | None = None) -> None:
    """The libraries' own messages are left out: the service reports each failure once, in its own words."""
    handler = handler or logging.StreamHandler()
    formatter = logging.Formatter("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%dT%H:%M:%SZ")
    formatter.converter = time.gmtime
    handler.setFormatter(formatter)
    logging.basicConfig(level=logging.ERROR, handlers=[handler])
    for name in ("vpp", "vpp_drivers"):
        logging.getLogger(name).setLevel(level)
    for name in ("pymodbus", "amqtt", "transitions"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
