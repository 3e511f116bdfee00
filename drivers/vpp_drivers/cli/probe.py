"""`vpp probe`"""

from pathlib import Path
from typing import Annotated

import typer

from vpp_drivers.cli.arguments import Json, ProfileName, Unit, parse_modbus_url
from vpp_drivers.errors import InputError


def probe(
    url: Annotated[str, typer.Argument(metavar="URL", help="modbus://HOST:PORT", show_default=False)],
    unit: Unit = None,
    profile: ProfileName = None,
    as_json: Json = False,
) -> None:
    """Say what a Modbus device is, and whether it can be dispatched. It only reads."""
    import asyncio
    import json
    from dataclasses import asdict

    from vpp_drivers.probe.findings import describe
    from vpp_drivers.probe.search import probe_host
    from vpp_drivers.process import start_log
    from vpp_drivers.profiles.catalog import find_profile

    start_log()
    chosen = None if profile is None else find_profile(profile, Path(), "--profile")
    if chosen is not None and chosen.transport != "modbus":
        raise InputError("--profile", f"{chosen.name} is not a Modbus profile", "Try it with `vpp conformance`.")
    findings = asyncio.run(
        probe_host(*parse_modbus_url(url), unit, None if chosen is None else {profile or "": chosen})
    )
    print(json.dumps(asdict(findings), indent=2) if as_json else describe(findings))
