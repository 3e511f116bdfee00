"""`vpp scenario`"""

import sys
from pathlib import Path
from typing import Annotated

import typer

from vpp.cli.arguments import writing_to
from vpp_drivers.cli.arguments import Config


def scenario(
    config: Config,
    script: Annotated[Path, typer.Argument(metavar="SCRIPT", help="The steps and the expectations, as YAML.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the trace and the reports.")],
    in_memory: Annotated[bool, typer.Option("--in-memory", help="Leave out the sockets, which is faster.")] = False,
) -> None:
    """Run the whole service through a script, on a fast clock, against simulated homes. Exit 1 if it fails."""
    from vpp.cli.progress import progress
    from vpp.scenarios.result import clear
    from vpp.scenarios.runner import run_scenario
    from vpp.scenarios.stage import Player

    with writing_to(out):
        clear(out)
    with progress() as report:

        def show(stage: Player) -> None:
            report("Running the scenario", stage.offset_s / stage.scenario.script.duration)

        report("Starting the service", 0)
        result = run_scenario(config, script, in_memory, show)
        with writing_to(out):
            result.write(out)
    for note in result.notes:
        print(f"warning: {note}", file=sys.stderr)
    for verdict in result.verdicts:
        print(f"held    {verdict.name}" if verdict.passed else f"FAILED  {verdict.name}\n        {verdict.detail}")
    print(f"{result.summary} {result.method} The report is {out / 'report.html'}.")
    if not result.passed:
        raise typer.Exit(1)
