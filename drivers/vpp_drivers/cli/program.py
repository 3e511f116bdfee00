"""Runs a set of commands as a program, with one message and no traceback for what a user can mend."""

import io
import sys
from collections.abc import Callable, Iterable

import typer

from vpp_drivers.errors import DeviceError, InputError


def run_program(name: str, distribution: str, purpose: str, commands: Iterable[Callable[..., None]]) -> None:
    app = typer.Typer(help=purpose, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    for command in commands:
        if isinstance(command, typer.Typer):
            app.add_typer(command)
        else:
            app.command()(command)

    def print_version(wanted: bool) -> None:
        if wanted:
            from importlib.metadata import version

            print(f"{name} {version(distribution)}")
            raise typer.Exit

    @app.callback()
    def options(
        version: bool = typer.Option(
            False, "--version", help="Print the version.", callback=print_version, is_eager=True
        ),
    ) -> None:
        pass

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name must not stop the output in an ASCII terminal
    try:
        app(prog_name=name)
    except (InputError, DeviceError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
