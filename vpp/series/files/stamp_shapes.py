"""Reads many stamps at once, where they differ only in their digits.

Such stamps have one shape, as `07.01.2030 16:00` and `08.01.2030 09:15` do. The patterns of `stamps` cut the first one
into fields, and the same places are then read in all. A stamp that is not sound here is left to `stamps`, which names
what is wrong with it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from vpp.series.files import stamps
from vpp.series.files.choice import DateOrder
from vpp.series.files.stamps import DAY_MS, HOUR_MS, Stamp

_FEWEST = 16  # stamps of one shape; fewer are quicker to read one by one
_DIGITS_AS_ZERO = bytes.maketrans(b"123456789", b"000000000")


class _Field(NamedTuple):
    """One part of every stamp of a shape, such as the month."""

    text: str  # in the first stamp
    digits: np.ndarray  # [stamp, digit], as characters

    def __bool__(self) -> bool:
        return bool(self.text)

    def whole(self) -> np.ndarray:
        """Is 0 where the field has no digits."""
        values = np.zeros(len(self.digits), np.int64)
        for digit in self.digits.T:
            values = 10 * values + (digit - ord("0"))
        return values

    def texts(self) -> pa.Array:
        """Each has a point for its decimal mark."""
        first = np.frombuffer(self.text.replace(",", ".").encode(), np.uint8)
        characters = np.tile(first, (len(self.digits), 1))
        characters[:, _is_digit(first)] = self.digits
        kind = pa.binary(len(first))
        return pa.Array.from_buffers(kind, len(characters), [None, pa.py_buffer(characters)]).cast(pa.string())


_Fields = dict[str, _Field]


@dataclass(frozen=True)
class Shape:
    rows: np.ndarray  # of the texts that have it, in rising order
    halves: list[_Fields]  # of the stamp, or of a range's start and end

    def witnesses(self) -> Iterator[int]:
        """Yields the few rows that say as much about the order of day and month as all of them do."""
        for fields in self.halves:
            if "one" in fields:
                one, two = fields["one"].whole(), fields["two"].whole()
                yield from self.rows[[np.argmax(np.maximum(one, two) > 12), np.argmax(one != two)]].tolist()

    def read(self, order: DateOrder | None, year: int | None) -> tuple[Stamp, Stamp, np.ndarray]:
        """Returns the starts, the ends, and which of them are sound. Raises ValueError if none is."""
        start, sound = _read(self.halves[0], order, year)
        if len(self.halves) == 1:
            return start, start, sound
        end, sound_end = _read(self.halves[1], order, year)
        return start, end if "year" in self.halves[1] else stamps.end_after(start, end), sound & sound_end


def common_shapes(texts: pa.Array, are_clocks: bool) -> Iterator[Shape]:
    """`texts` are large strings with no nulls. Those of a rare shape, or of none that is known, are left out."""
    if len(texts) < _FEWEST:
        return
    _, ends, data = texts.buffers()
    offsets = np.frombuffer(ends, np.int64)[texts.offset :]
    characters = np.frombuffer(data, np.uint8)
    masked = [None, ends, pa.py_buffer(data.to_pybytes().translate(_DIGITS_AS_ZERO))]
    shape = pa.Array.from_buffers(texts.type, len(texts), masked, offset=texts.offset).dictionary_encode()
    codes = shape.indices.to_numpy()
    by_shape, counts = np.argsort(codes, kind="stable"), np.bincount(codes)
    common = counts >= _FEWEST
    for end, count in zip(np.cumsum(counts)[common], counts[common], strict=True):
        rows = by_shape[end - count : end]
        first = texts[int(rows[0])].as_py()
        if (parts := _parts(first, are_clocks)) is None:
            continue
        places = np.flatnonzero(_is_digit(np.frombuffer(first.encode(), np.uint8)))
        digits = np.lib.stride_tricks.sliding_window_view(characters, len(first.encode()))[offsets[rows]][:, places]
        yield Shape(rows, _cut(parts, digits))


def _is_digit(characters: np.ndarray) -> np.ndarray:
    return (characters >= ord("0")) & (characters <= ord("9"))


def _parts(text: str, is_clock: bool) -> list[dict[str, str]] | None:
    """Returns the text of each field of each half, in the order in which they are written."""
    if any(character.isdecimal() and not character.isascii() for character in text):
        return None
    found = []
    for side, half in enumerate(stamps.halves(text)):
        date = None if is_clock and not side else stamps.date_parts(half)
        if date is None and not (side or is_clock):
            parts = {"count": half} if stamps.is_count(half) else None
        elif date is None:
            parts = stamps.clock_parts(half)
        elif clock := date.pop("clock"):
            time_of_day = stamps.clock_parts(clock)
            parts = time_of_day and date | time_of_day
        else:
            parts = date
        if parts is None:
            return None
        found.append({name: part or "" for name, part in parts.items()})
    return found


def _cut(halves: list[dict[str, str]], digits: np.ndarray) -> list[_Fields]:
    """Every digit of a stamp belongs to a field, so each field takes the next few."""
    found: list[_Fields] = []
    for parts in halves:
        found.append({})
        for name, text in parts.items():
            width = sum(map(str.isdecimal, text))
            found[-1][name] = _Field(text, digits[:, :width])
            digits = digits[:, width:]
    return found


def _read(fields: _Fields, order: DateOrder | None, year: int | None) -> tuple[Stamp, np.ndarray]:
    if "count" in fields:
        return _counts(fields["count"].texts())
    if "year" not in fields:
        return _clocks(fields)
    day_ms, sound = _days_ms(fields, order, year)
    if "hour" not in fields:
        return Stamp(day_ms), sound
    clock, sound_clock = _clocks(fields)
    return clock._replace(wall_ms=day_ms + clock.wall_ms), sound & sound_clock


def _days_ms(fields: _Fields, order: DateOrder | None, given_year: int | None) -> tuple[np.ndarray, np.ndarray]:
    years, months, days = stamps.year_month_day(fields, order)
    day = days.whole()
    if years:
        year = years.whole() + (2000 if len(years.text) == 2 else 0)
    elif given_year is None:
        raise stamps.NoYearError
    else:
        year = np.full(len(day), given_year)
    month = months.whole() if months.text.isdigit() else stamps.month_number(months.text)
    since_1970 = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    first, following = ((since_1970 + later).astype("datetime64[D]").astype(np.int64) for later in (0, 1))
    sound = (year >= 1900) & (year < 2200) if "compact" in fields else year >= 1
    sound &= (month >= 1) & (month <= 12) & (day >= 1) & (day <= following - first)
    return (first + day - 1) * DAY_MS, sound


def _clocks(fields: _Fields) -> tuple[Stamp, np.ndarray]:
    hour, minute, hours, minutes = (fields[name].whole() for name in ("hour", "minute", "hours", "minutes"))
    second = fields["second"].texts().cast(pa.float64()).to_numpy() if fields["second"] else 0.0
    sound = (minute <= 59) & (second < 60) & (hours <= 14)
    if fields["half"]:
        sound &= hour <= 12
        hour = hour % 12 + 12 * (fields["half"].text == "p")
    wall_ms = hour * HOUR_MS + minute * 60_000 + np.rint(1000 * second).astype(np.int64)
    offset_ms = stamps.offset_ms(fields["zone"].text, fields["sign"].text, hours, minutes)
    return Stamp(wall_ms, offset_ms, hour == 24), sound & (wall_ms <= DAY_MS)


def _counts(texts: pa.Array) -> tuple[Stamp, np.ndarray]:
    sound = pc.match_substring_regex(texts, f"^(?:{stamps.COUNT})$").to_numpy(zero_copy_only=False)
    count = np.where(sound, texts.cast(pa.float64()).to_numpy(), 0)
    is_days = count[0] < 1e5  # a shape has only one kind of count
    if is_days:
        return Stamp(1000 * np.rint((count - stamps.SPREADSHEET_EPOCH_DAYS) * 86_400).astype(np.int64)), sound
    while (finer := count > 1e10).any():
        count[finer] /= 1000
    return Stamp(np.rint(1000 * count).astype(np.int64), 0), sound
