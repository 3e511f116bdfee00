"""A table of any format, whose columns turn into values or into errors that name the cell."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from vpp.series.files import numbers
from vpp.series.files.bare_numbers import BareNumbers
from vpp.series.files.choice import Choice, DecimalMark, option
from vpp.series.files.headers import column_key, squashed, without_brackets
from vpp.series.files.limits import MOST_COLUMNS, check_limit
from vpp.series.files.publishers import NOBODY, Publisher, recognise
from vpp.series.files.units import Unit, unit_in, without_unit
from vpp_drivers.errors import InputError, suggest

_SAMPLE_PIECES = 23  # a prime, so that they do not all fall on midnight
_BLOCK_ROWS = 5000
_MANY_ROWS = 100_000
_FLAGS = {
    **dict.fromkeys(("true", "yes", "y", "t", "1", "1.0", "on", "wahr", "ja", "vrai", "oui"), 1.0),
    **dict.fromkeys(("false", "no", "n", "f", "0", "0.0", "off", "falsch", "nein", "faux", "non"), 0.0),
    "": np.nan,
}


class NoDataError(InputError):
    """A publisher's reply that says that there is nothing yet."""


@dataclass(frozen=True)
class Table:
    name: str
    format: str
    data: pa.Table  # its columns are named by their keys
    headers: dict[str, str]  # by key, as the file spells them
    publisher: Publisher = NOBODY
    choice: Choice = field(default_factory=Choice)
    unit_text: str = ""  # stated once for the whole table
    titles: tuple[str, ...] = ()
    row_word: str = "row"
    first_row: int = 1
    source_row: np.ndarray | None = None  # where rows were dropped
    semicolons: bool = False
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, name: str, format: str, headers: Sequence[str], columns: Sequence[pa.Array]) -> Self:
        check_limit(name, len(headers), MOST_COLUMNS, "columns")
        headers = [" ".join(header.split()) for header in headers]
        keys = [column_key(header) or f"unnamed_{number + 1}" for number, header in enumerate(headers)]
        if len(set(keys)) < len(keys):
            twice = Counter(keys).most_common(1)[0][0]
            raise InputError(f"{name}, column {twice}", "two columns have this name", "Rename or remove one.")
        data = pa.table(list(columns), names=keys)
        return cls(name, format, data, dict(zip(keys, headers, strict=True)), recognise(headers))

    def __len__(self) -> int:
        return self.data.num_rows

    @property
    def columns(self) -> list[str]:
        return list(self.headers)

    def spelled(self, column: str) -> str:
        return self.headers.get(column) or column

    def place(self, row: int, column: str) -> str:
        row = row if self.source_row is None else int(self.source_row[row])
        return f"{self.name}, {self.row_word} {row + self.first_row}, column {self.spelled(column)}"

    def keeping(self, kept: np.ndarray) -> Self:
        if kept.all():
            return self
        rows = np.flatnonzero(kept)
        return replace(
            self, data=self.data.take(rows), source_row=rows if self.source_row is None else self.source_row[rows]
        )

    def find(self, name: str) -> str | None:
        """The one column of this name, with or without its unit."""
        if (key := column_key(name)) in self.headers:
            return key
        for spelling in (str, without_brackets, without_unit, lambda header: re.split(r"[\[(]", header)[0]):
            found = [key for key, header in self.headers.items() if squashed(spelling(header)) == squashed(name)]
            if found:
                return found[0] if len(found) == 1 else None
        return None

    def named(self, names: Collection[str]) -> Self:
        """Gives these names to the columns that mean them, as `Capacity (Wh)` means `capacity_kwh`."""
        wanted = {squashed(stem): name for name in names for stem in (without_unit(name), name)}
        keys = self.columns
        for index, header in enumerate(self.headers.values()):
            spellings = (squashed(spelling(header)) for spelling in (str, without_brackets, without_unit))
            if (name := next((wanted[word] for word in spellings if word in wanted), keys[index])) not in keys:
                keys[index] = name
        headers = dict(zip(keys, self.headers.values(), strict=True))
        return replace(self, data=self.data.rename_columns(keys), headers=headers)

    def require(self, *columns: str) -> None:
        for column in columns:
            if column not in self.headers:
                found = ", ".join(self.columns[:25])
                raise InputError(self.name, f"there is no column {column!r}", f"Add or rename one; it has {found}.")

    def allow_only(self, known: Collection[str]) -> None:
        for column in self.columns:
            if column not in known:
                raise InputError(f"{self.name}, column {column}", "the column is unknown", suggest(column, known))

    def unit(self, column: str) -> Unit | None:
        """As the header, the publisher's habit, or the title states it."""
        header = self.spelled(column)
        habits = (text for pattern, text in self.publisher.units if re.fullmatch(pattern, squashed(header)))
        return unit_in(next(habits, header)) or unit_in(self.unit_text)

    def encoded(self, column: str) -> tuple[np.ndarray, pa.Array]:
        """Is like `categories`, but leaves the texts in Arrow, where two that differ only in spaces both stay."""
        values = self.data[column]
        if not pa.types.is_dictionary(values.type):
            values = pc.dictionary_encode(values)
        values = values.combine_chunks()
        texts = _trimmed(values.dictionary).cast(pa.large_string())
        codes = pc.fill_null(pc.cast(values.indices, pa.int32()), len(texts)).to_numpy()
        return codes, pa.concat_arrays([texts, pa.array([""], texts.type)]) if values.null_count else texts

    def coded(self, column: str) -> tuple[np.ndarray, pa.Array]:
        """Is like `encoded`, but spares the search for equal cells in a long column that has few."""
        cells = self.data[column]
        if len(cells) > _MANY_ROWS and not pa.types.is_dictionary(cells.type):
            rows = np.random.default_rng(0).choice(len(cells), _MANY_ROWS // 5, replace=False)
            if len(cells.take(np.sort(rows)).unique()) > 0.99 * len(rows):
                return np.arange(len(cells)), _trimmed(cells).cast(pa.large_string()).combine_chunks()
        return self.encoded(column)

    def categories(self, column: str) -> tuple[np.ndarray, np.ndarray]:
        """Each row's index into the column's distinct texts, and those texts. An empty cell is the empty text."""
        codes, texts = self.encoded(column)
        merged: dict[str, int] = {}
        index = np.array([merged.setdefault(text, len(merged)) for text in texts.to_pylist()])
        return codes if len(merged) == len(index) else index.astype(np.int32)[codes], np.array(list(merged), object)

    def texts(self, column: str) -> np.ndarray:
        codes, texts = self.categories(column)
        return texts[codes]

    def sample(self, column: str) -> list[str]:
        """Some cells that are not empty, from all over the column."""
        cells = self.data[column]
        cells = cells.drop_null() if cells.null_count else cells
        pieces = [cells.slice(row, 5) for row in range(0, len(cells), max(5, len(cells) // _SAMPLE_PIECES))]
        texts = _as_texts(pa.chunked_array([chunk for piece in pieces for chunk in piece.chunks], cells.type))
        return [text for text in texts if not numbers.is_empty(text)]

    def suspects(self, column: str, *plain: pa.DataType) -> list[tuple[int, str]]:
        """Returns the rows and texts of the first block of a long column that has none of the plain types.

        Reading cell by cell takes long, so a cell that can be read in no way is sought here first.
        """
        cells = self.data[column]
        if len(cells) <= _BLOCK_ROWS or not pa.types.is_string(cells.type):
            return []
        kinds = list(plain)
        for first in range(0, len(cells), _BLOCK_ROWS):
            block = cells.slice(first, _BLOCK_ROWS)
            if not (kinds := [kind for kind in kinds if _can_cast(block, kind)]):
                return list(enumerate(_as_texts(block), first))
        return []

    def flags(self, column: str) -> np.ndarray:
        """1 for true, 0 for false, NaN for an empty cell."""
        codes, texts = self.categories(column)
        for code, text in enumerate(texts):
            if text.lower() not in _FLAGS:
                place = self.place(int(np.argmax(codes == code)), column)
                raise InputError(place, f"{text!r:.60} is not true or false", "Write true or false.")
        return np.array([_FLAGS[text.lower()] for text in texts])[codes]

    def numbers(self, column: str) -> np.ndarray:
        """In the column's own unit; NaN for an empty cell."""
        values = self._plain_numbers(column)
        values = self._written_numbers(column) if values is None else values
        if (infinite := np.isinf(values)).any():
            place = self.place(int(np.argmax(infinite)), column)
            raise InputError(place, "the number is infinite", "Write a finite number, or leave the cell empty.")
        return values

    def _plain_numbers(self, column: str) -> np.ndarray | None:
        """The quick way, for columns that need no thought."""
        cells = self.data[column]
        if pa.types.is_floating(cells.type) or pa.types.is_integer(cells.type):
            return pc.cast(cells, pa.float64(), safe=False).to_numpy()
        if self.choice.decimal == "comma" or not pa.types.is_string(cells.type):
            return None
        try:
            values = pc.cast(cells, pa.float64()).to_numpy()
        except pa.ArrowInvalid:
            return None
        return values if numbers.shown_mark(self.sample(column)) or ((values > 0) & (values < 1)).any() else None

    def _written_numbers(self, column: str) -> np.ndarray:
        unit = self.unit(column)
        own_unit = re.compile(
            rf"(?<=\d)\s*{re.escape(unit.text)}$" if unit and unit.kind != "percent" else "^$", re.IGNORECASE
        )
        for row, text in self.suspects(column, pa.float64()):
            if not (numbers.is_empty(text) or numbers.is_number(own_unit.sub("", text))):
                mend = "Write a plain number, or leave the cell empty."
                raise InputError(self.place(row, column), f"{text!r:.60} is not a number", mend)
        codes, cells = self.coded(column)
        bare = BareNumbers(cells, unit.text if unit and unit.kind != "percent" else None)
        others, doubtful = (
            {code: own_unit.sub("", text) for code, text in each.items()}
            for each in (bare.others(), bare.first_doubtful())
        )
        mark = self.choice.decimal or numbers.shown_mark(others.values(), *bare.marks_shown())
        mark = mark or self._mark_elsewhere(column, codes, others | doubtful)
        values, misfit = bare.values(mark)
        for code, text in sorted((others | misfit).items()):
            if (value := numbers.number(text, mark)) is None or (
                unit and unit.kind != "percent" and text.endswith("%")
            ):
                mend = f"Write a plain number with a decimal {mark}, as in the rest of the column, or leave it empty."
                place = self.place(int(np.argmax(codes == code)), column)
                raise InputError(place, f"{text!r:.60} is not a number", mend)
            values[code] = value / 100 if text.endswith("%") else value
        return values[codes]

    def _mark_elsewhere(self, column: str, codes: np.ndarray, texts: dict[int, str]) -> DecimalMark:
        """For a column in which nothing shows the decimal mark."""
        doubtful = min((code for code, text in texts.items() if numbers.could_be_either(text)), default=None)
        if doubtful is None:
            return "point"
        if mark := numbers.shown_mark(text for other in self.columns[:50] for text in self.sample(other)):
            return mark
        if not self.semicolons and not any("," in text for text in texts.values()):
            return "point"
        problem = f"the mark in {texts[doubtful]!r} could be a decimal mark or a thousands mark"
        mend = f"Give {option('decimal', 'point')} or {option('decimal', 'comma')}."
        raise InputError(self.place(int(np.argmax(codes == doubtful)), column), problem, mend)


def _can_cast(cells: pa.Array, kind: pa.DataType) -> bool:
    try:
        pc.cast(cells, kind)
    except pa.ArrowInvalid:
        return False
    return True


def _trimmed(cells: pa.Array) -> pa.Array:
    return pc.utf8_trim_whitespace(pc.fill_null(pc.cast(cells, pa.string()), ""))


def _as_texts(cells: pa.Array) -> list[str]:
    return _trimmed(cells).to_pylist()
