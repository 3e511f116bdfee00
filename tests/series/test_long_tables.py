"""A mistake in a long table is found without reading each cell by itself."""

import pytest

from vpp.series.files.reading import Choice, read_one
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
