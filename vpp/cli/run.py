"""`vpp run`"""

from vpp_drivers.cli.arguments import Config
from vpp_drivers.process import start_log


def run(config: Config) -> None:
    """Run the dispatch service until SIGTERM or Ctrl-C, and then release every battery."""
    import asyncio

    from vpp.config.settings import load_settings
    from vpp.service import daemon

    start_log()
    asyncio.run(daemon.run(load_settings(config)))
