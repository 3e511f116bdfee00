"""`vpp run`"""

from typing import Annotated

import typer

from vpp_drivers.cli.arguments import Config
from vpp_drivers.process import share_one_heap, start_log


def run(
    config: Config,
    shadow: Annotated[bool, typer.Option("--shadow", help="Plan and record, but command and offer nothing.")] = False,
) -> None:
    """Run the dispatch service until SIGTERM or Ctrl-C, and then release every battery.

    SIGHUP reloads. SIGUSR1 stops it with no release, for a restart.
    """
    import asyncio
    import gc
    from dataclasses import replace

    from vpp.config.loading import load_settings
    from vpp.service import daemon
    from vpp.web.server import serving

    start_log()
    share_one_heap()
    settings = load_settings(config)
    gc.freeze()  # so that a full collection, which stops control, need not walk the libraries
    asyncio.run(daemon.run(replace(settings, shadow=shadow or settings.shadow), serving))
