"""Reads Australian NEM12 meter files: a day in each row, under a row that names the meter and the channel."""

import csv
from dataclasses import replace
from datetime import datetime

import numpy as np
import pyarrow as pa

from vpp.series.files.cells import Table
from vpp.series.files.publishers import NEM12
from vpp_drivers.errors import InputError

_MINUTES_A_DAY = 1440
_NO_READING = "N"


def read_nem12(data: bytes, name: str) -> Table:
    text = data.decode()
    lines = text.splitlines()
    days: dict[tuple[str, ...], tuple[int, int, np.ndarray]] = {}  # by meter, channel, unit and date
    channel, values, minutes, ended = ("", "", ""), np.empty(0), 0, False
    for number, line in enumerate(lines, 1):
        try:
            kind, *cells = [
                cell.strip() for cell in next(csv.reader([line], delimiter=max(",;\t", key=line.count)))
            ] or [""]
            if kind == "200":
                channel, minutes = (cells[0], cells[3], cells[6]), int(cells[7])
            elif kind == "300":
                start = int(datetime.strptime(cells[0] + "+1000", "%Y%m%d%z").timestamp())  # the market's clock
                values = _day(cells[1:], minutes)
                days[*channel, cells[0]] = number, start, values  # a day that is sent again is a correction
            elif kind == "400" and cells[2].startswith(_NO_READING):
                values[int(cells[0]) - 1 : int(cells[1])] = np.nan
            elif kind not in ("", "100", "400", "500", "900"):
                raise ValueError(f"records of type {kind!r:.20} are not interval data")
            ended = kind == "900" or (ended and not kind)
        except (ValueError, IndexError, csv.Error) as error:
            problem = f"it is not a NEM12 record ({str(error)[:100]})"
            raise InputError(f"{name}, line {number}", problem, "Export the file again, as NEM12.") from None
    if not days:
        raise InputError(name, "it holds no interval readings", "Export the file again, as NEM12.")
    return replace(_table(days, name), notes=() if ended else ("It has no end record, so it may be cut short.",))


def _day(cells: list[str], minutes: int) -> np.ndarray:
    if minutes <= 0 or _MINUTES_A_DAY % minutes:
        raise ValueError("no 200 record above it gives the length of an interval")
    count = _MINUTES_A_DAY // minutes
    if len(cells) <= count or not cells[count][:1].isalpha():
        raise ValueError(f"it should have {count} values and then a quality flag")
    values = np.array([float(cell.replace(",", ".") or "nan") for cell in cells[:count]])
    return values * np.nan if cells[count].startswith(_NO_READING) else values


def _table(days: dict[tuple[str, ...], tuple[int, int, np.ndarray]], name: str) -> Table:
    lines, midnights, values = zip(*days.values(), strict=True)
    counts = np.array([len(day) for day in values])
    day = np.repeat(np.arange(len(days)), counts)
    step_s = 60 * _MINUTES_A_DAY // counts[day]
    start = np.array(midnights)[day] + step_s * np.concatenate([np.arange(count) for count in counts])
    times = [pa.array(seconds, pa.timestamp("s", "UTC")) for seconds in (start, start + step_s)]
    labels = [pa.array([key[part] for key in days]).take(day) for part in range(3)]
    headers = ["start", "end", "site", "channel", "unit", "value"]
    table = Table.of(name, "CSV", headers, [*times, *labels, pa.array(np.concatenate(values))])
    return replace(table, publisher=NEM12, row_word="line", first_row=0, source_row=np.array(lines)[day])
