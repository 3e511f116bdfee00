"""Reads text whose cells are separated by commas, semicolons, tabs or bars."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from vpp.series.files.cells import Table
from vpp.series.files.formats.grid import TOP_ROWS, Head, as_columns, find_head, footer_notes, framed, is_footer
from vpp.series.files.headers import is_time
from vpp.series.files.limits import MOST_COLUMNS, check_limit
from vpp.series.files.numbers import shown_mark
from vpp.series.files.publishers import recognise
from vpp.series.files.units import unit_in
from vpp_drivers.errors import InputError

_DELIMITERS = {",": "CSV", ";": "CSV with semicolons", "\t": "TSV", "|": "CSV with bars"}
# A spreadsheet keeps, inside quotes, the line break of a header that wraps.
_LINE = re.compile(rb'(?:[^\r\n"]++|"[^"\r\n]*+"|"[^"\r\n,;]{1,80}\r?\n[^"\r\n,;]{1,80}"|")*+(?:\r*\n|\r|$)')
_TAIL_BYTES = 16_384  # in which footers are sought
_TYPED_FROM_BYTES = 1_000_000
_ROWS_AT_ONCE = 50_000
_EMPTY_LINE = re.compile(rb"\n\r?\n")


def read_delimited(data: bytes, name: str) -> Table:
    if not re.search(rb'[^\s,;"]', data):
        raise InputError(name, "the file is empty", "Add a header and rows.")
    try:
        lines = [match[0].decode() for match in islice(_LINE.finditer(data), TOP_ROWS)]
        marks = max(line.count(mark) for line in lines for mark in _DELIMITERS)
        check_limit(name, marks // 2, MOST_COLUMNS, "columns")  # a cell may hold a decimal comma
        delimiter = max(_DELIMITERS, key=lambda mark: find_head(_split(lines, mark)).score)
        top = _split(lines, delimiter)
        head = find_head(top)
        if not head.score[1]:
            raise InputError(name, "the table has no header", "Add a first line that names the columns.")
        start = len("".join(lines[: head.rows]).encode())
        end, footers = _before_footers(data, start, delimiter)
        body = memoryview(data)[start:end]
        filled = _filled_lines(data, start, end)
        columns = _quickly(body, delimiter, head, top[head.rows :], skips_blanks=filled is not None)
        if columns is None:
            columns, filled = _row_by_row(body, delimiter, head, name), None
    except csv.Error as error:
        raise InputError(
            name, f"it is not a readable table ({error})", "Check its quotes, or export it again."
        ) from None
    table = framed(name, _DELIMITERS[delimiter], head, columns)
    if filled is not None:
        table = replace(table, source_row=filled if table.source_row is None else filled[table.source_row])
    return replace(table, row_word="line", semicolons=delimiter == ";", notes=footer_notes(footers))


def _split(lines: Iterable[str], delimiter: str) -> list[list[str]]:
    """Each line alone, so that a stray quote in a title swallows nothing."""
    return [
        next(csv.reader([" ".join(line.splitlines()).rstrip(" ")], delimiter=delimiter, skipinitialspace=True), [])
        for line in lines
    ]


def _before_footers(data: bytes, start: int, delimiter: str) -> tuple[int, list[list[str]]]:
    end, footers = len(data), list[list[str]]()
    cut = max(start, end - _TAIL_BYTES)
    for line in reversed(data[cut:].splitlines(keepends=True)[cut > start :]):
        (row,) = _split([line.decode()], delimiter)
        if not is_footer(row):
            break
        end -= len(line)
        footers.insert(0, row)
    return end, footers


def _filled_lines(data: bytes, start: int, end: int) -> np.ndarray | None:
    """Counts from 0 the lines that are not empty, in a long text that has empty ones and one line for each row."""
    if end - start <= _TYPED_FROM_BYTES or not _EMPTY_LINE.search(data, start, end):
        return None
    if data.find(b'"', start, end) >= 0 or data.count(b"\r", start, end) != data.count(b"\r\n", start, end):
        return None
    characters = np.frombuffer(data, np.uint8)[start:end]
    is_end = characters == ord("\n")
    begins = np.flatnonzero(np.append(True, is_end[:-1]) & ~is_end & (characters != ord("\r")))
    return np.cumsum(is_end, dtype=np.uint32)[begins].astype(np.int64)


def _quickly(
    body: memoryview, delimiter: str, head: Head, sample: list[list[str]], skips_blanks: bool
) -> list[pa.Array] | None:
    """Arrow's reader, for rows that all have the header's width. What it cannot type, it reads again as text."""
    names = [str(number) for number in range(len(head.headers))]
    attempts = [dict.fromkeys(names, pa.string())]
    if len(body) > _TYPED_FROM_BYTES and delimiter == "," and all(len(row) == len(names) for row in sample):
        cells = list(zip(*sample, strict=True))
        if shown_mark(cell for column in cells for cell in column) == "point":
            attempts.insert(0, dict(zip(names, map(_plain_type, head.headers, cells), strict=True)))
    for types in attempts:
        try:
            return pyarrow.csv.read_csv(
                pa.BufferReader(pa.py_buffer(body)),
                pyarrow.csv.ReadOptions(column_names=names),
                pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=skips_blanks),
                pyarrow.csv.ConvertOptions(column_types=types, null_values=[""], strings_can_be_null=True),
            ).columns
        except pa.ArrowInvalid:
            continue
    return None


def _plain_type(header: str, cells: tuple[str, ...]) -> pa.DataType:
    """Only a column with a unit is surely of numbers; any other may hold ids such as 007."""
    if unit_in(header):
        return pa.float64()
    if is_time(header) and re.fullmatch(r"\d{4}-\d\d-\d\d[T ][\d:.]+(Z|[+-][\d:]+)", cells[0]):
        return pa.timestamp("ms", "UTC")
    return pa.string()


def _first_odd_row(body: memoryview, delimiter: str, width: int) -> Any:
    """Returns Arrow's `InvalidRow`, or None. It finds a ragged row of a long file at once."""
    found = []

    def stop_at(row: Any) -> str:
        found.append(row)
        return "error"

    with suppress(pa.ArrowInvalid):
        pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(body)),
            pyarrow.csv.ReadOptions(column_names=list(map(str, range(width))), use_threads=False),
            pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False, invalid_row_handler=stop_at),
            pyarrow.csv.ConvertOptions(include_columns=["0"], column_types={"0": pa.string()}),
        )
    return next((row for row in found if '"' not in row.text), None)  # the two readers may differ over quotes


def _check_width(row: list[str], number: int, needed: int, head: Head, name: str) -> None:
    """A comment is made an empty row."""
    width = len(head.headers)
    if row and row[0].startswith("#"):
        row.clear()
    if "".join(row[width:]).strip() or (len(row) < needed and "".join(row).strip()):
        raise InputError(
            f"{name}, line {number}",
            f"the row has {len(row)} cells, but the header on line {head.rows} has {width}",
            "Give each row a cell a column, and quote a cell that holds a separator.",
        )


def _row_by_row(body: memoryview, delimiter: str, head: Head, name: str) -> list[pa.Array]:
    text = io.TextIOWrapper(io.BytesIO(body), encoding="utf-8", newline="")
    reader, width = csv.reader(text, delimiter=delimiter, skipinitialspace=True), len(head.headers)
    needed = max(number for number, header in enumerate(head.headers, 1) if header)
    if len(body) > _TYPED_FROM_BYTES and (odd := _first_odd_row(body, delimiter, width)):
        (row,) = _split([odd.text], delimiter)
        _check_width(row, head.rows + odd.number, 0 if recognise(head.headers).name else needed, head, name)
    chunks: list[list[pa.Array]] = []
    while rows := list(islice(reader, _ROWS_AT_ONCE)):
        lengths = Counter(len(row) for row in rows if "".join(row).strip())
        if not chunks and lengths and recognise(head.headers).name:
            needed = min(needed, lengths.most_common(1)[0][0])  # ENTSO-E names the area in a header with no cells
        for number, row in enumerate(rows, head.rows + 1 + _ROWS_AT_ONCE * len(chunks)):
            if len(row) != width:
                _check_width(row, number, needed, head, name)
        chunks.append(as_columns(rows, width))
    return [pa.chunked_array([chunk[number] for chunk in chunks], pa.string()) for number in range(width)]
