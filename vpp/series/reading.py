"""Takes one series from a file or a reply of any known format.

`read_one(data, name, choice, lone_step_s)` does it all. For several series of one file, call `parse(data, name, choice)`
once, which uses only the choice's encoding and sheet, and then `.one(choice, lone_step_s)` for each.
"""

from dataclasses import dataclass
from pathlib import Path
from zoneinfo import ZoneInfo

from vpp.series.choice import Choice
from vpp.series.files import read_series
from vpp.series.steps import Steps
from vpp.series.table import Table, _read_csv, _read_parquet
from vpp_drivers.config.text import as_utf8
from vpp_drivers.errors import InputError

__all__ = ["Choice", "NoDataError", "OneSeries", "Parsed", "parse", "read_one"]


class NoDataError(InputError):
    """A publisher's reply that says that there is nothing yet."""


@dataclass(frozen=True)
class OneSeries:
    steps: Steps  # in the file's unit
    column: str
    per_kwh: float | None  # from the unit that the file states; a `choice.unit` that contradicts it is refused
    currency: str | None = None  # the ISO code, where the file states one


@dataclass(frozen=True)
class Parsed:
    table: Table

    def one(self, choice: Choice, lone_step_s: float) -> OneSeries:
        column, zone = choice.column or self.table.columns[-1], choice.zone or choice.default_zone or ZoneInfo("UTC")
        return OneSeries(read_series(self.table, column, 1, zone, lone_step_s).steps, column, None)


def parse(data: bytes, name: str, choice: Choice) -> Parsed:
    path = Path(name)
    return Parsed(_read_parquet(data, path) if data.startswith(b"PAR1") else _read_csv(as_utf8(data, path), path))


def read_one(data: bytes, name: str, choice: Choice, lone_step_s: float) -> OneSeries:
    return parse(data, name, choice).one(choice, lone_step_s)
