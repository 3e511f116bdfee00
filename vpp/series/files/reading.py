"""Takes one series from a file or a reply of any known format.

`read_one(data, name, choice, lone_step_s)` does it all. For several series of one file, call
`parse(data, name, choice)` once, which uses only the choice's encoding and sheet, and then `.one(choice, lone_step_s)`
for each.
"""

from dataclasses import dataclass, replace

import numpy as np

from vpp.series.files.cells import NoDataError, Table
from vpp.series.files.choice import Choice, Edge
from vpp.series.files.clock_changes import ClashError
from vpp.series.files.selection import chosen_column, chosen_rows, listed, several_series
from vpp.series.files.stacking import stack_steps
from vpp.series.files.table import parse_table
from vpp.series.files.units import Unit, settled_unit, unit_in
from vpp.series.steps import Steps
from vpp_drivers.errors import InputError

__all__ = ["Choice", "NoDataError", "OneSeries", "Parsed", "parse", "read_one"]


@dataclass(frozen=True)
class OneSeries:
    steps: Steps  # in the file's unit
    column: str
    per_kwh: float | None  # from the unit that the file states; a `choice.unit` that contradicts it is refused
    currency: str | None = None  # the ISO code, where the file states one
    unit: Unit | None = None  # the file's, or else the choice's
    zone: str = "UTC"
    stamps: Edge = "start"


@dataclass(frozen=True)
class Parsed:
    table: Table

    def one(self, choice: Choice, lone_step_s: float) -> OneSeries:
        table, column = chosen_column(chosen_rows(replace(self.table, choice=choice)))
        try:
            (steps,), timeline = stack_steps(table, [column], np.zeros(len(table), dtype=np.int32), 1, lone_step_s)
        except ClashError as error:
            raise several_series(table, column) or error from None
        place = f"{table.name}, column {table.spelled(column)}"
        if np.isnan(steps.value).all():
            raise NoDataError(place, "every cell is empty", "Fill it in, or name another.")
        stated = _stated_unit(table, column)
        unit = settled_unit(stated, choice.unit, place)
        per_kwh = stated.factor if stated is not None and stated.kind == "price" else None
        currency = None if stated is None else stated.currency
        return OneSeries(steps, table.spelled(column), per_kwh, currency, unit, timeline.zone, timeline.edge)


def parse(data: bytes, name: str, choice: Choice) -> Parsed:
    return Parsed(parse_table(data, name, choice))


def read_one(data: bytes, name: str, choice: Choice, lone_step_s: float) -> OneSeries:
    return parse(data, name, choice).one(choice, lone_step_s)


def _stated_unit(table: Table, column: str) -> Unit | None:
    """A column of units, or of currencies, speaks for values whose header does not."""
    unit = table.unit(column)
    for label in ("unit", "units", "uom", "currency"):
        if label in table.headers and (texts := sorted(set(table.texts(label)) - {""})):
            if len({text.lower() for text in texts}) > 1 and (unit is None or label == "currency"):
                problem = f"the rows are in different units: {listed(texts)}"
                raise InputError(f"{table.name}, column {label}", problem, "Choose the rows of one with `where`.")
            if unit is None:
                unit = unit_in(texts[0])
            elif label == "currency" and unit.kind == "price" and unit.currency is None and unit.money == 1:
                unit = unit_in(f"{texts[0]} {unit.text}")
    return unit
