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
) -> None:
    """Watch the whole service dispatch a simulated fleet, on a fast clock. It needs nothing else."""
    import asyncio
    import logging

    from vpp.simulation.demo import run_demo
    from vpp.simulation.view import DemoView

    duration_s = parse_duration_s(duration)
    view = DemoView()
    start_log(logging.WARNING, view.log_handler())
    asyncio.run(run_demo(view, duration_s, port))
