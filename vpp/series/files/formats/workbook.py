"""Reads one sheet of an Excel workbook."""

import io
import re
import warnings
import zipfile
from dataclasses import replace
from datetime import datetime, time, timedelta
from itertools import islice
from typing import Any

import openpyxl

from vpp.series.files.cells import Table
from vpp.series.files.choice import option
from vpp.series.files.formats.grid import TOP_ROWS, as_columns, find_head, footer_notes, framed, is_footer
from vpp.series.files.limits import MOST_TREE_BYTES, MOST_TREE_CELLS, check_limit
from vpp.series.files.numbers import could_be_either
from vpp_drivers.errors import InputError, suggest


def read_workbook(data: bytes, name: str, sheet: str | None) -> Table:
    members = zipfile.ZipFile(io.BytesIO(data)).infolist()
    check_limit(name, sum(member.file_size for member in members), MOST_TREE_BYTES, "bytes when unpacked")
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles, which do not matter here
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
            sheets = {each.title: each for each in book.worksheets if sheet or each.sheet_state == "visible"}
            sheet = _chosen(sheets, name, sheet)
            rows = _rows(sheets[sheet], name, None)
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever a damaged part raises
        raise InputError(name, f"it is not a readable workbook ({str(error)[:200]!r})", "Save it again.") from None
    head, footers = find_head(rows[:TOP_ROWS]), list[list[str]]()
    while len(rows) > head.rows and is_footer(rows[-1]):
        footers.append(rows.pop())
    width = max(map(len, rows))
    check_limit(name, width * len(rows), MOST_TREE_CELLS, "cells")
    table = framed(name, f"Excel, sheet {sheet}", head, as_columns(rows[head.rows :], width))
    return replace(table, notes=footer_notes(footers[::-1]))


def _chosen(sheets: dict[str, Any], name: str, wanted: str | None) -> str:
    if wanted is not None:
        if (title := next((title for title in sheets if title.casefold() == wanted.casefold()), None)) is None:
            raise InputError(name, f"there is no sheet {wanted!r}", suggest(wanted, sheets))
        return title
    scores = {title: find_head(_rows(sheet, name, TOP_ROWS)).score for title, sheet in sheets.items()}
    titles = [title for title in sheets if scores[title][0]] or [title for title in sheets if scores[title][1]]
    if not titles:
        raise InputError(name, "the workbook is empty", "Add a header and rows.")
    if len(titles) > 1:
        problem = f"several sheets could be meant: {', '.join(titles)}"
        raise InputError(name, problem, f"Give {option('sheet', titles[0])} or another.")
    return titles[0]


def _rows(sheet: Any, name: str, most: int | None) -> list[list[str]]:
    sheet.reset_dimensions()  # some writers state them wrongly
    rows, count = list[list[str]](), 0
    for cells in islice(sheet.iter_rows(), most):
        count += len(cells) + 1
        check_limit(name, count, MOST_TREE_CELLS, "cells")
        rows.append([_text(cell) for cell in cells])
    return rows or [[]]


def _text(cell: Any) -> str:
    """As the cell would be typed."""
    value = cell.value
    if isinstance(value, datetime):  # held as a fraction of a day, so a hair off the second
        return (value + timedelta(milliseconds=500)).isoformat(timespec="seconds")
    if isinstance(value, time | timedelta):
        since = value if isinstance(value, timedelta) else datetime.combine(datetime.min, value) - datetime.min  # noqa: DTZ901
        minutes, seconds = divmod(round(since.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "" if value is None else str(value)
    shown = cell.number_format or ""
    if "%" in re.sub(r'"[^"]*"|\\.', "", shown):
        return _unmistakable(f"{100 * value:.15g}") + "%"
    if value == int(value):
        return str(int(value)).zfill(len(shown) if set(shown) == {"0"} else 0)
    return _unmistakable(repr(value))


def _unmistakable(number: str) -> str:
    return number + "0" if could_be_either(number) else number
