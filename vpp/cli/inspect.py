"""`vpp inspect`"""

import math
import sys
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from vpp_drivers.errors import InputError

_LONE_STEP_S = 3600


def _option(metavar: str, help: str) -> Any:
    return typer.Option(metavar=metavar, help=help)


def inspect(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Prices, meter readings or any other series.")],
    column: Annotated[str | None, _option("NAME", "The column of values, or a node or a channel.")] = None,
    where: Annotated[list[str] | None, _option("COLUMN=VALUE", "Keep only these rows. It may be repeated.")] = None,
    timezone: Annotated[str | None, _option("ZONE", "Of stamps whose zone the file does not state.")] = None,
    unit: Annotated[str | None, _option("NAME", "Such as per_mwh or kW, where the file states none.")] = None,
    time_column: Annotated[str | None, _option("NAME", "The column of stamps.")] = None,
    date_order: Annotated[Literal["dmy", "mdy", "ymd"] | None, typer.Option(help="Of dates such as 01/02/30.")] = None,
    stamps: Annotated[Literal["start", "end"] | None, typer.Option(help="The edge of its interval a stamp is.")] = None,
    year: Annotated[int | None, _option("YYYY", "Of dates that have none.")] = None,
    decimal: Annotated[Literal["point", "comma"] | None, typer.Option(help="The decimal mark.")] = None,
    encoding: Annotated[str | None, _option("NAME", "A code page, such as cp1250.")] = None,
    sheet: Annotated[str | None, _option("NAME", "The sheet of a workbook.")] = None,
    csv: Annotated[bool, typer.Option("--csv", help="Print time,value: UTC starts, and the file's unit.")] = False,
) -> None:
    """Show how a series file is read."""
    from vpp.config.schema.reading import ReadingSpec
    from vpp.series.files.reading import Parsed
    from vpp.series.files.summary import summarise
    from vpp.series.files.table import read_table
    from vpp.series.slots import stamp
    from vpp_drivers.config.section import validate

    options = {"column": column, "where": _conditions(where or []), "timezone": timezone, "unit": unit}
    options |= {"time_column": time_column, "date_order": date_order, "stamps": stamps}
    others = {"year": year, "decimal": decimal, "encoding": encoding, "sheet": sheet}
    choice = validate(ReadingSpec, {**options, **others}, lambda key, *_: "--" + key.replace("_", "-")).choice(None)
    table = read_table(file, choice)
    series = Parsed(table).one(choice, _LONE_STEP_S)
    if csv:
        rows = zip(series.steps.start_ms.tolist(), series.steps.value.tolist(), strict=True)
        print("time,value")
        sys.stdout.writelines(f"{stamp(ms / 1000)},{value:.15g}\n" for ms, value in rows if not math.isnan(value))
    else:
        for label, text in summarise(table, series, plain="utf" not in (sys.stdout.encoding or "").lower()):
            print(f"{label:<8}{text}")


def _conditions(texts: list[str]) -> dict[str, str]:
    conditions: dict[str, str] = {}
    for text in texts:
        name, equals, value = text.partition("=")
        if not equals or name in conditions:
            raise InputError(
                "--where", f"{text!r} is not a new COLUMN=VALUE", "Give each column once, as in Name=WEST."
            )
        conditions[name] = value
    return conditions
