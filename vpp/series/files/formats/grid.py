"""Finds the table in a grid of cells: below its titles, above its footers, and without its blank rows."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import pyarrow as pa
import pyarrow.compute as pc

from vpp.series.files import stamps
from vpp.series.files.cells import Table
from vpp.series.files.headers import is_heading, is_time
from vpp.series.files.numbers import is_number
from vpp.series.files.publishers import recognise
from vpp.series.files.units import is_only_unit, unit_in

TOP_ROWS = 60  # in which the header is sought
Row = Sequence[str]
_SUM = r"(grand )?(totals?|sum|summe|gesamt|average|avg|mean|mittelwert|minimum|maximum|count)"
_REMARK = r"(source|notes?|end|exported|generated|created|printed|downloaded|copyright|quelle)\b|\(?\d+ (rows|records)"


@dataclass(frozen=True)
class Head:
    headers: list[str]
    titles: list[str]
    rows: int  # above the first row of data
    score: tuple[bool, int]  # how much it looks like a header


def find_head(top: Sequence[Row]) -> Head:
    scores = [_score(row) for row in top]
    line = scores.index(max(scores))
    headers, rows = [cell.strip() for cell in top[line]], line + 1
    below = [cell.strip() for cell in top[rows]] if rows < len(top) else []
    if (
        any(below)
        and (any(map(is_only_unit, below)) or any(map(is_time, headers)))
        and not any(re.search(r"\d", cell) for cell in below)
    ):
        units = below + [""] * len(headers)
        headers, rows = [f"{h} ({u.strip('()[]')})" if u else h for h, u in zip(headers, units, strict=False)], rows + 1
    return Head(headers, [cell.strip() for row in top[:line] for cell in row if cell.strip()], rows, scores[line])


def _score(row: Row) -> tuple[bool, int]:
    cells = [cell.strip() for cell in row if cell.strip()]
    if (
        not cells
        or is_number(cells[0])
        or any(stamps.has_date(stamps.halves(c)[0]) and not c.isdigit() for c in cells[:9])
    ):
        return False, 0
    return len(cells) > 1 and any(is_heading(cell) and not cell.endswith(":") for cell in cells), len(cells)


def is_footer(row: Row) -> bool:
    """A blank row, a sum, or a remark. A full row is data even if it starts like a remark, as `End terrace` does."""
    cells = [cell.strip().lower() for cell in row if cell.strip()]
    if not cells or re.fullmatch(rf"{_SUM}:?|# .*", cells[0]):
        return len(cells) < 3 or not any(stamps.has_clock(stamps.tidy(cell)) for cell in cells)
    if len(cells) > 2 and (": " not in cells[0] or sum(map(is_number, cells)) > 1):
        return False
    prose = len(cells) == 1 and re.match(r"[^\W\d].* .* ", cells[0])
    return bool(prose or re.match(rf"{_SUM} |{_REMARK}|[#*©`]|---|[^\W\d][\w ]*:(\s|$)", cells[0]))


def footer_notes(rows: Sequence[Row]) -> tuple[str, ...]:
    texts = (" ".join(" ".join(row).split()) for row in rows)
    return tuple(f"The footer {text[:60]!r} was passed over." for text in texts if text)


def as_columns(rows: Sequence[Row], width: int) -> list[pa.Array]:
    return [
        pa.array([row[n].strip() or None if n < len(row) else None for row in rows], pa.string()) for n in range(width)
    ]


def framed(name: str, format: str, head: Head, columns: Sequence[pa.Array]) -> Table:
    """Spreadsheets leave empty rows and empty columns with no header, and joined files repeat the header."""
    headers = head.headers + [""] * (len(columns) - len(head.headers))
    kept = [n for n, column in enumerate(columns) if headers[n] or column.null_count < len(column)]
    table = Table.of(name, format, [headers[n] for n in kept], [columns[n] for n in kept])
    units = {unit.text: title for title in head.titles if (unit := unit_in(title)) and unit.kind != "percent"}
    table = replace(
        table,
        publisher=recognise([*head.headers, *head.titles]),
        unit_text=next(iter(units.values())) if len(units) == 1 else "",
        titles=tuple(head.titles),
        first_row=head.rows + 1,
    )
    data = table.data.columns
    if data and all(column.null_count for column in data):
        table = table.keeping(reduce(pc.or_, map(pc.is_valid, data)).to_numpy())
    if len(table) and len(data) > 1 and all(pa.types.is_string(column.type) for column in data):
        again = [pc.fill_null(pc.equal(table.data[key], table.headers[key]), False) for key in table.columns[:2]]
        table = table.keeping(~pc.and_(*again).to_numpy())
    return table
