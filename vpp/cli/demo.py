"""`vpp demo`"""

from typing import Annotated

import typer

from vpp_drivers.cli.arguments import Duration, parse_duration_s
from vpp_drivers.process import start_log


def demo(
    duration: Duration = None,
    port: Annotated[
        int | None, typer.Option(min=1, max=65_535, help="The console's port.", show_default="8080, or a free one")
    ] = None,
    influxdb: Annotated[
        str | None,
        typer.Option(metavar="URL", help="Record in this InfluxDB 1.x, as the database vpp_demo.", show_default=False),
    ] = None,
) -> None:
    """Watch the whole service dispatch a simulated fleet, on a fast clock. It needs nothing else."""
    import asyncio
    import logging

    from vpp.demo.run import run_demo
    from vpp.demo.view import DemoView
    from vpp_drivers.config.logins import checked_url

    duration_s = parse_duration_s(duration)
    if influxdb is not None:
        checked_url(influxdb, ("http", "https"), "http://127.0.0.1:8086", "--influxdb")
    view = DemoView()
    start_log(logging.WARNING, view.log_handler())
    asyncio.run(run_demo(view, duration_s, port, influxdb))
