"""`vpp gateway`"""

from typing import Annotated

import typer

from vpp_drivers.cli.arguments import Config


def gateway(
    config: Config, check: Annotated[bool, typer.Option("--check", help="Validate the file, and stop.")] = False
) -> None:
    """Bridge one home's inverters to the service's MQTT protocol, until SIGTERM or Ctrl-C."""
    import asyncio

    from vpp_drivers.gateway.bridge import run
    from vpp_drivers.gateway.settings import load_gateway
    from vpp_drivers.process import start_log

    start_log()
    settings = load_gateway(config)
    if check:
        devices = ", ".join(f"{battery.profile.name} at {battery}" for battery in settings.site.batteries)
        print(f"{config} is valid: site {settings.site.id} has {devices}, and reports to {settings.broker}.")
    else:
        asyncio.run(run(settings))
