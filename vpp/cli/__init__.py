"""The command line. Each command imports what it needs when it runs, so that `vpp --help` is quick."""

import io
import sys

import typer

from vpp.cli import backtest, check, demo, plan, run, sim
from vpp_drivers.errors import InputError

app = typer.Typer(
    help="Plan, command and record a fleet of home batteries.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for command in (demo.demo, check.check, plan.plan, backtest.backtest, run.run, sim.sim):
    app.command()(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"vpp {version('vpp-dispatch')}")
        raise typer.Exit


@app.callback()
def _options(
    version: bool = typer.Option(False, "--version", help="Print the version.", callback=_print_version, is_eager=True),
) -> None:
    pass


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name must not stop the output in an ASCII terminal
    try:
        app(prog_name="vpp")
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
