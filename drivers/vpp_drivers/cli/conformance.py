"""`vpp conformance`"""

import sys
from pathlib import Path
from typing import Annotated

import typer

from vpp_drivers.cli.arguments import Json, ProfileName, Unit, parse_duration_s
from vpp_drivers.config.text import user_path
from vpp_drivers.errors import InputError


def conformance(
    target: Annotated[
        str,
        typer.Argument(
            help="modbus://HOST:PORT, mqtt://BROKER:PORT, or a gateway's configuration.", show_default=False
        ),
    ],
    unit: Unit = None,
    profile: ProfileName = None,
    site: Annotated[str | None, typer.Option(metavar="ID", help="On MQTT: the site that speaks the protocol.")] = None,
    names: Annotated[
        str | None, typer.Option(metavar="NAME=VALUE", help="On MQTT: what the profile's topics need.")
    ] = None,
    power_kw: Annotated[float, typer.Option(min=0.5, max=1000, help="The power to test with.")] = 1.0,
    rated_kw: Annotated[
        float | None, typer.Option(min=0.5, max=1000, help="The battery's rating, if its profile needs it.")
    ] = None,
    timer: Annotated[str, typer.Option(metavar="TIME", help="The revert timer to ask for.")] = "20s",
    junit: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write JUnit XML.")] = None,
    firmware: Annotated[
        str | None, typer.Option(metavar="TEXT", help="For the JUnit file, if the device does not say its firmware.")
    ] = None,
    state_dir: Annotated[Path, typer.Option(help="Where the owner's settings are kept meanwhile.")] = Path(
        "~/.local/state/vpp"
    ),
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask first.")] = False,
    as_json: Json = False,
) -> None:
    """Charge, discharge, hold and release one device, and let a command expire. Exits 1 unless every check passes."""
    import asyncio
    import time

    from vpp_drivers.conformance import report
    from vpp_drivers.conformance.procedure import run_procedure
    from vpp_drivers.conformance.target import Options, find_subject
    from vpp_drivers.process import start_log

    start_log()
    if not 2 <= (timer_s := parse_duration_s(timer, "--timer")) <= 900:
        raise InputError("--timer", f"{timer} is out of range", "Give from 2s to 15min.")
    if junit is not None and (junit.is_dir() or not junit.parent.is_dir()):
        raise InputError("--junit", f"{junit} cannot be written", "Give a file in a folder that exists.")
    subject = find_subject(target, Options(unit, profile, site, names, timer_s, user_path(state_dir), rated_kw))
    print(f"This charges and discharges {subject.name} at {power_kw:g} kW for some minutes.", file=sys.stderr)
    if not yes and not _confirmed():
        raise InputError(
            "vpp conformance", "it was not confirmed, and nothing was written", "Answer yes, or pass --yes."
        )

    started = time.time()
    checks = asyncio.run(run_procedure(subject, power_kw))
    print(report.as_json(subject.name, checks) if as_json else report.as_text(subject.name, checks))
    if junit is not None:
        stated = {"firmware": firmware} if firmware else {}
        properties = {**stated, **subject.identity, "power_kw": f"{power_kw:g}", "timer_s": f"{subject.timer_s:g}"}
        try:
            junit.write_bytes(report.as_junit(subject.name, checks, started, properties))
        except OSError as error:
            raise InputError("--junit", f"{junit} cannot be written ({error.strerror})", "Give another file.") from None
    raise typer.Exit(0 if report.passed(checks) else 1)


def _confirmed() -> bool:
    print("No other controller may be driving it. Go on? [y/N] ", end="", file=sys.stderr, flush=True)
    return sys.stdin.readline().strip().lower() in ("y", "yes")
