"""The arguments that the planning commands share."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Literal

import typer

from vpp_drivers.errors import InputError

Format = Annotated[Literal["csv", "parquet"], typer.Option("--format", help="The tables' format.")]


@contextmanager
def writing_to(out: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        problem = f"{error.filename or out} cannot be written ({error.strerror or error})"
        raise InputError("--out", problem, "Give a folder that can be written.") from None
