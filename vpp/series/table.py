"""Reads a CSV or Parquet table, and turns its columns into values or into errors that name the cell."""

import csv
import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet

from vpp_drivers.config.text import as_utf8, read_bytes
from vpp_drivers.errors import InputError, suggest

_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
_EMPTY = ["", "NaN", "nan", "NA", "N/A", "#N/A", "null", "NULL"]
_FLAGS = {"true": 1.0, "yes": 1.0, "1": 1.0, "false": 0.0, "no": 0.0, "0": 0.0, "": np.nan}


def column_key(header: str) -> str:
    """Headers match whatever their letter case and spacing."""
    return re.sub(r"[\s-]+", "_", header.strip().lower())


@dataclass(frozen=True)
class Table:
    path: Path
    data: pa.Table
    first_line: int | None  # of the first row, in a text file
    source_row: np.ndarray | None = None  # where blank rows were dropped
    decimal_comma: bool = False

    def __len__(self) -> int:
        return self.data.num_rows

    @property
    def columns(self) -> list[str]:
        return self.data.column_names

    def place(self, row: int, column: str) -> str:
        row = row if self.source_row is None else int(self.source_row[row])
        where = f"row {row + 1}" if self.first_line is None else f"line {row + self.first_line}"
        return f"{self.path}, {where}, column {column}"

    def require(self, *columns: str) -> None:
        for column in columns:
            if column not in self.columns:
                found = ", ".join(self.columns[:25])
                raise InputError(
                    str(self.path), f"there is no column {column!r}", f"Add or rename one; it has {found}."
                )

    def allow_only(self, known: Collection[str]) -> None:
        for column in self.columns:
            if column not in known:
                raise InputError(f"{self.path}, column {column}", "the column is unknown", suggest(column, known))

    def categories(self, column: str) -> tuple[np.ndarray, np.ndarray]:
        """Each row's index into the column's distinct texts, and those texts. An empty cell is the empty text."""
        values = self.data[column]
        if not pa.types.is_dictionary(values.type):
            values = pc.dictionary_encode(values)
        values = values.combine_chunks()
        texts = pc.utf8_trim_whitespace(pc.cast(values.dictionary, pa.string())).to_pylist()
        merged: dict[str, int] = {}
        index = np.array([merged.setdefault(text, len(merged)) for text in texts + [""] * bool(values.null_count)])
        codes = pc.fill_null(pc.cast(values.indices, pa.int32()), len(texts)).to_numpy()
        return index.astype(np.int32)[codes], np.array(list(merged), dtype=object)

    def texts(self, column: str) -> np.ndarray:
        codes, texts = self.categories(column)
        return texts[codes]

    def flags(self, column: str) -> np.ndarray:
        """1 for true, 0 for false, NaN for an empty cell."""
        codes, texts = self.categories(column)
        for code, text in enumerate(texts):
            if text.lower() not in _FLAGS:
                place = self.place(int(np.argmax(codes == code)), column)
                raise InputError(place, f"{text!r} is not true or false", "Write true or false.")
        return np.array([_FLAGS[text.lower()] for text in texts])[codes]

    def numbers(self, column: str) -> np.ndarray:
        """NaN for an empty cell."""
        values = self.data[column]
        if not (pa.types.is_floating(values.type) or pa.types.is_integer(values.type)):
            values = self._parse_numbers(pc.cast(values, pa.string()), column)
        numbers = pc.cast(values, pa.float64(), safe=False).to_numpy()
        if (infinite := np.isinf(numbers)).any():
            place = self.place(int(np.argmax(infinite)), column)
            raise InputError(place, "the number is infinite", "Write a finite number, or leave the cell empty.")
        return numbers

    def _parse_numbers(self, cells: pa.ChunkedArray, column: str) -> pa.ChunkedArray:
        texts = cells
        # With commas as the decimal mark, a point marks thousands or is a slip; either way it is refused below.
        if self.decimal_comma and pc.any(pc.match_substring(texts, ",")).as_py():
            texts = pc.replace_substring(pc.replace_substring(texts, ".", "?"), ",", ".")
        try:
            return pc.cast(texts, pa.float64())
        except pa.ArrowInvalid:
            texts = pc.utf8_trim_whitespace(texts)
        texts = pc.if_else(pc.is_in(texts, pa.array(_EMPTY)), pa.scalar(None, pa.string()), texts)
        if (row := pc.index(pc.match_substring_regex(texts, _NUMBER), False).as_py()) >= 0:
            mend = "Write a plain number such as 0.5, with no unit and no thousands mark, or leave the cell empty."
            raise InputError(self.place(row, column), f"{cells[row].as_py()!r:.60} is not a number", mend)
        return pc.cast(texts, pa.float64())


def read_table(path: Path) -> Table:
    data = read_bytes(path)
    if data.startswith(b"PK\x03\x04"):
        raise InputError(str(path), "it is a workbook or an archive", "Save the table as CSV or Parquet.")
    try:
        table = _read_parquet(data, path) if data.startswith(b"PAR1") else _read_csv(as_utf8(data, path), path)
    except (pa.ArrowException, OSError, csv.Error) as error:
        raise InputError(str(path), f"it is not a readable table ({error!s:.200})", "Export it again.") from None
    if not len(table):
        raise InputError(str(path), "the table has no rows", "Add rows below the header.")
    return table


def _read_parquet(data: bytes, path: Path) -> Table:
    table = pyarrow.parquet.read_table(pa.BufferReader(data))
    return Table(path, table.rename_columns(_keys(table.column_names, path)), first_line=None)


def _read_csv(data: bytes, path: Path) -> Table:
    header = re.match(rb"((?:[ \t,;]*(?:\r\n|\n|\r))*)([^\r\n]*)", data)
    assert header is not None
    skipped, line = len(header[1].splitlines()), header[2].decode()
    if not line.strip():
        raise InputError(str(path), "the file is empty", "Add a header and rows.")
    delimiter = max(",;\t", key=line.count)
    names = _keys(next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)), path)
    if len(data) <= header.end():
        data += b"\n"
    ragged = []

    def on_ragged(row: pyarrow.csv.InvalidRow) -> str:
        if row.text.strip(" \t,;"):
            ragged.append(row)
        return "skip"

    table = pyarrow.csv.read_csv(
        pa.BufferReader(data),
        pyarrow.csv.ReadOptions(column_names=names, skip_rows=skipped + 1),
        pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False, invalid_row_handler=on_ragged),
        pyarrow.csv.ConvertOptions(
            column_types=dict.fromkeys(names, pa.string()), null_values=[""], strings_can_be_null=True
        ),
    )
    if ragged:
        start = header.end()
        position, row = min(((data.find(b"\n" + r.text.encode(), start), r) for r in ragged[:100]), key=lambda p: p[0])
        number = data.count(b"\n", 0, position + 1) + 1
        raise InputError(
            f"{path}, line {number}",
            f"the row has {row.actual_columns} cells, but the header on line {skipped + 1} has {len(names)}",
            "Make the header the first line, give each row a cell a column, and quote a cell that holds a separator.",
        )
    return _without_blanks(Table(path, table, skipped + 2, decimal_comma=delimiter != ","))


def _keys(headers: list[str], path: Path) -> list[str]:
    keys = [column_key(header) or f"unnamed_{number + 1}" for number, header in enumerate(headers)]
    if len(set(keys)) < len(keys):
        twice = next(key for key in keys if keys.count(key) > 1)
        raise InputError(f"{path}, column {twice}", "two columns have this name", "Rename or remove one.")
    return keys


def _without_blanks(table: Table) -> Table:
    """Spreadsheets leave empty rows, and empty columns with no header."""
    data = table.data
    data = data.drop_columns([n for n in table.columns if n.startswith("unnamed_") and data[n].null_count == len(data)])
    kept = None
    if all(column.null_count for column in data.columns):
        kept = np.flatnonzero(np.any([pc.is_valid(column).to_numpy() for column in data.columns], axis=0))
        data = data.take(kept)
    return Table(table.path, data, table.first_line, kept, table.decimal_comma)
