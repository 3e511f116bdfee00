"""A mistake in a long table is found without reading each cell by itself."""

import random
import re
import time
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from vpp.series.files import numbers, stamps
from vpp.series.files.reading import Choice, read_one
from vpp.series.files.table import parse_table
from vpp.series.files.wall import read_wall
from vpp.series.slots import stamp
from vpp_drivers.errors import InputError

ROWS = 40_000


@pytest.fixture(scope="module")
def sound():
    return "time,price\n" + "".join(f"{stamp(60 * row)},1.5\n" for row in range(ROWS))


@pytest.mark.parametrize(
    ("last", "message"),
    [
        ("soon,1.5", "column time: 'soon' is not a time"),
        ("2030-01-07T00:00Z,dear", "column price: 'dear' is not a number"),
        ("2030-01-07T00:00Z,1,5", "the row has 3 cells"),
        ("2030-01-07T00:", "the row has 1 cells"),
    ],
)
def test_a_bad_last_row_is_named_by_its_line(sound, monkeypatch, last, message):
    monkeypatch.delattr("vpp.series.files.cells.Table.categories")
    monkeypatch.delattr("vpp.series.files.formats.delimited.as_columns")
    with pytest.raises(InputError, match=f"line {ROWS + 2}[,:] {message}"):
        read_one(f"{sound}{last}\n".encode(), "p.csv", Choice(), 60)


@pytest.mark.parametrize("last", ["7 Jan 2030 00:00 UTC,€2.5", "# a remark\n2030-01-07T00:00Z,2.5,"])
def test_a_last_row_in_another_spelling_is_still_read(sound, last):
    steps = read_one(f"{sound}{last}\n".encode(), "p.csv", Choice(), 60).steps
    assert (len(steps.value), stamp(steps.start_ms[-1] / 1000), steps.value[-1]) == (
        ROWS + 1,
        "2030-01-07T00:00:00Z",
        2.5,
    )


@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_empty_lines_of_a_long_table_still_count_in_a_place(sound, line_end):
    text = sound.replace("\n", "\n\n\n") + ",\nsoon,1.5\n"
    with pytest.raises(InputError, match=f"line {3 * (ROWS + 1) + 2}, column time: 'soon'"):
        read_one(text.replace("\n", line_end).encode(), "p.csv", Choice(), 60)


SPELLINGS = [
    "%d.%m.%Y %H:%M",
    "%m/%d/%Y %I:%M:%S %p",
    "%d/%m/%y %Hh%M",
    "%a, %d %B %Y %H:%M:%S GMT",
    "%b %d, %Y at %I:%M %p (UTC+00:00)",
    "%Y/%m/%d %H.%M.%S,000 -0000",
    "%Y%m%d%H%M",
    "%d.%m.%Y %H:%M - %H:%M",
    "%d.%m.%Y %H:%M bis %d.%m.%Y %H:%M",
]
TIMES = [1_893_456_000 + 420 * row for row in range(20_000)]


def one_column(header, cells, **choice):
    text = f"{header}\tother\n" + "".join(f"{cell}\tx\n" for cell in cells)
    return parse_table(text.encode(), "p.csv", Choice(**choice))


def counted(monkeypatch, module, name):
    calls, function = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *arguments: calls.append(arguments) or function(*arguments))
    return calls


@pytest.mark.parametrize(
    "spell",
    [
        *(lambda s, spelling=spelling: time.strftime(spelling, time.gmtime(s)) for spelling in SPELLINGS),
        lambda s: datetime.fromtimestamp(s, UTC).astimezone(ZoneInfo("America/St_Johns")).strftime("%d.%m.%Y %R%z"),
        str,
        lambda s: f"{s}000000000",
        lambda s: f"{s / 86_400 + 25_569:.7f}".replace(".", ","),
    ],
)
def test_stamps_of_any_spelling_are_not_read_one_by_one(monkeypatch, spell):
    cells, calls = [spell(seconds) for seconds in TIMES], counted(monkeypatch, stamps, "halves")
    assert (read_wall(one_column("time", cells), "time").ms / 1000).tolist() == TIMES
    with pytest.raises(InputError, match=f"line {len(TIMES) + 2}, column time: 'soon' is not a time"):
        read_wall(one_column("time", [*cells, "soon"]), "time")
    assert len(calls) < 2000


def outcome(table, day_ms):
    try:
        wall = read_wall(table, "time", day_ms)
    except InputError as error:
        return str(error)
    return [np.asarray(part).tolist() for w in (wall, wall.end) if w for part in (w.ms, w.is_utc, w.is_24)]


def test_stamps_mean_the_same_read_together_as_one_by_one(monkeypatch):
    draw, kinds = random.Random(1), set()
    spellings = [*SPELLINGS, "%d/%m %H:%M cet", "%y-%m-%d", "%d.%m.%Y 24:00", "%s", "%s.5", "%H:%M", "%I:%M%p", "%H-%M"]
    for spelling in spellings * 12:
        step_s = draw.choice((60, 3660, 100_000))
        cells = [time.strftime(spelling, time.gmtime(TIMES[0] + step_s * row)) for row in range(40)]
        for row in draw.sample(range(40), draw.randrange(3)):
            place = draw.choice([digit.start() for digit in re.finditer(r"\d", cells[row])])
            cells[row] = f"{cells[row][:place]}{draw.randrange(10)}{cells[row][place + 1 :]}"
        choice = {"date_order": draw.choice((None, None, "dmy", "mdy", "ymd")), "year": draw.choice((None, 2030))}
        table = one_column("time", cells, **choice)
        day_ms = np.full(40, 1000 * TIMES[0]) if spelling.startswith(("%H", "%I")) else None
        together = outcome(table, day_ms)
        with monkeypatch.context() as patch:
            patch.setattr("vpp.series.files.wall.common_shapes", lambda *_, **__: ())
            assert together == outcome(table, day_ms), cells
        kinds.add(type(together))
    assert kinds == {str, list}


def test_numbers_with_decimal_commas_are_not_read_one_by_one(monkeypatch):
    cells, calls = [f"-{row // 100},{row % 100:02}" for row in range(120_000)], counted(monkeypatch, numbers, "number")
    values = one_column("price", [*cells, "1.234", "1,234", "2 €"]).numbers("price")
    assert values.tolist() == [*(-row / 100 for row in range(120_000)), 1234, 1.234, 2]
    with pytest.raises(InputError, match=r"line 120002, column price: '1\.5' is not a number"):
        one_column("price", [*cells, "1.5", "dear"]).numbers("price")
    assert len(calls) < 30_000  # the first block is searched for what is no number at all


@pytest.mark.parametrize("cell", ["€{}", "$ {}", "{} €", "{} EUR/MWh", "{}EUR/MWh"])
@pytest.mark.parametrize("mark", ".,")
def test_numbers_with_a_money_sign_or_their_unit_are_not_read_one_by_one(monkeypatch, cell, mark):
    read = counted(monkeypatch, numbers, "number")
    values = [(row - 100) / 4 for row in range(4000)]
    cells = [
        *(cell.format(f"{value:.2f}".replace(".", mark)) for value in values[:-1]),
        f"{values[-1]}".replace(".", mark),
    ]
    data = "time;price (EUR/MWh)\n" + "".join(f"{stamp(60 * row)};{each}\n" for row, each in enumerate(cells))
    table = parse_table(data.encode(), "prices.csv", Choice())

    assert table.numbers(table.columns[1]).tolist() == values
    assert len(read) < 1000
