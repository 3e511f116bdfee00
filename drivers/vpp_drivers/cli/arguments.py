"""The arguments that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

from vpp_drivers.errors import InputError

Config = Annotated[Path, typer.Argument(metavar="CONFIG", help="The configuration file.", show_default=False)]
Duration = Annotated[
    str | None, typer.Option(metavar="TIME", help="Stop after this long, such as 30s or 5min.", show_default=False)
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Unit = Annotated[
    int | None,
    typer.Option(
        min=0, max=255, help="The Modbus unit. Without it: 1, then each family's usual one.", show_default=False
    ),
]
ProfileName = Annotated[
    str | None, typer.Option(metavar="NAME|FILE", help="Use this profile, and do not seek one.", show_default=False)
]


def parse_duration_s(text: str | None, option: str = "--duration") -> float:
    """Endless if none is given. A bare number is seconds."""
    from vpp_drivers.config.scalars import duration_s

    try:
        return float("inf") if text is None else duration_s(f"{text}s" if text.isdecimal() else text)
    except ValueError:
        raise InputError(option, f"{text!r} is not a duration", "Write it as 30s, 5min or 2h.") from None


def parse_modbus_url(text: str) -> tuple[str, int]:
    from vpp_drivers.config.logins import checked_url

    url = checked_url(text if "://" in text else f"modbus://{text}", ("modbus",), "modbus://192.0.2.7:502", "URL")
    return url.hostname or "", url.port or 502
