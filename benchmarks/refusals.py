"""Times the refusal of the inputs that are slowest to refuse, each as large as its limit allows."""

import json
import time
from collections.abc import Callable, Iterator
from functools import cache
from itertools import chain
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.targets import Target, conclude
from vpp.config.loading import load_settings
from vpp.series.feeds.fetch import LARGEST_REPLY_BYTES
from vpp.series.files.reading import Choice, read_one
from vpp.series.slots import stamp
from vpp_drivers.errors import InputError
from vpp_drivers.mqtt.protocol import MalformedError, decode_reading

_MOST_S = 5
_YAML_BYTES = 16 * 2**20 - 1000
_SITE = "  - id: home-%d\n    batteries:\n      - {capacity_kwh: 10, max_charge_kw: 5, max_discharge_kw: 5}\n"
_TERMS = "aging: {a: [{cost_per_kwh: 0}]}\ntariffs: {t: {import_price: 1, export_price: 0}}\n"


def _configurations() -> Iterator[tuple[str, str]]:
    aliases = "".join(f"a{n + 1}: &a{n + 1} [{', '.join([f'*a{n}'] * 9)}]\n" for n in range(6))
    yield "a long text under nested aliases", f"a0: &a0 {'x' * 60_000}\n{aliases}"
    yield "a list of a million numbers", f"sites: [{'1,' * 999_990}1]"
    yield "a list of eight million numbers", f"sites: [{'1,' * (_YAML_BYTES // 2)}1]"
    yield "900,000 tariffs that are numbers", "tariffs:\n" + "".join(f" t{n}: 1\n" for n in range(900_000))
    sites = "".join(_SITE % number for number in range(20_000))
    yield "20,000 listed sites, of which the last is wrong", f"{_TERMS}sites:\n{sites}  - id: last\n"
    sites = "".join(_SITE.replace("{", "&size-13.%d {") % (number, number) for number in range(110_000))
    yield "110,000 listed sites with anchors, of which the last is wrong", f"{_TERMS}sites:\n{sites}  - id: last\n"
    yield "a million aliases of &size-13.5", f"sites: [&size-13.5 1{', *size-13.5' * 999_990}]"
    yield "a million numbers, and &size-13.5 at the end", f"sites: [{'1,' * 999_990}&size-13.5 1]"
    yield 'a million numbers, and &size-13" at the end', f'sites: [{"1," * 999_990}&size-13" 1]'
    words = "".join(f" &.{number:x}" for number in range(_YAML_BYTES // 9))
    yield "16 MiB of different anchors in a remark", f"sites: 1 #{words}"
    yield "one text of 16 MiB", f"currency: {'x ' * (_YAML_BYTES // 2)}"
    yield "16 MiB of brackets", "a: " + "[" * _YAML_BYTES
    yield "16 MiB of blank lines", "\n" * _YAML_BYTES


def _stamped(spelling: str, last_row: bytes) -> bytes:
    """Fills a reply with rows 7 minutes apart. `spelling` is strftime's, with a bar between the day and the clock."""
    day_spelling, _, clock_spelling = spelling.partition("|")
    rows, size = [], 100
    for day in range(366, 80_000):
        date = time.strftime(day_spelling, time.gmtime(86_400 * day)).encode()
        rows.append(date + date.join(_clock_rows(clock_spelling)))
        if (size := size + len(rows[-1])) > LARGEST_REPLY_BYTES:
            break
    return b"time (UTC),price\n" + b"".join(rows[:-1]) + last_row


@cache
def _clock_rows(spelling: str) -> list[bytes]:
    return [time.strftime(f"{spelling},1\n", time.gmtime(second)).encode() for second in range(0, 86_400, 420)]


def _long_tables() -> Iterator[tuple[str, bytes]]:
    """Yields tables whose stamps are not ISO 8601, and whose one mistake is in the last row."""
    yield "German stamps, and a last one that is bad", _stamped("%d.%m.%Y |%H:%M", b"31.02.2030 00:00,1\n")
    yield "American stamps, and a last one that is bad", _stamped("%m/%d/%Y |%I:%M:%S %p", b"soon,1\n")
    yield "stamps in words, and a last one that is bad", _stamped("%a %d %B %Y |%H:%M GMT", b"soon,1\n")
    yield "ranges, and a last one that is bad", _stamped("%d.%m.%Y |%H:%M - %H:%M", b"soon,1\n")
    yield "the shortest stamps, and a last one that comes twice", _stamped("%Y%m%d|%H%M", b"197101020000,2\n")
    rows = b"".join(b"%d;%d,%04d\n" % (1_800_000_000 + 60 * n, *divmod(n, 10_000)) for n in range(3_300_000))
    yield "prices with decimal commas, and a last one that is bad", b"time;price\n" + rows + b"1700000000;dear\n"
    for name, cell in (("a money sign", "€%d.%04d"), ("their unit", "%d.%04d EUR/MWh")):
        rows = "".join(f"%d,{cell}\n" % (1_800_000_000 + 60 * n, *divmod(n, 10_000)) for n in range(2_300_000)).encode()
        yield f"prices with {name}, and a last one that is bad", b"time,price (EUR/MWh)\n" + rows + b"1700000000,dear\n"
    counts = b"".join(b"%d,1\n" % (1_800_000_000 + 60 * n) for n in range(LARGEST_REPLY_BYTES // 13 - 10))
    yield "Unix times, and a last one that is bad", b"time,price\n" + counts + b"soon,1\n"


def _replies() -> Iterator[tuple[str, bytes]]:
    def filled(start: bytes, piece: bytes, end: bytes = b"") -> bytes:
        return start + piece * ((LARGEST_REPLY_BYTES - 100) // len(piece)) + end

    yield "one word", filled(b"", b"x")
    yield "one line of commas", filled(b"time", b",")
    yield "one line of words", filled(b"", b"word ")
    yield "blank lines", filled(b"time,price\n", b"\n", b"soon,1\n")
    yield "rows of which the last is ragged", filled(b"time,price\n", b"2030-01-07T00:00Z,1\n", b"1,2,3,4\n")
    yield "rows that each have another bad time", b"time,price\n" + b"".join(b"t%d,1\n" % n for n in range(5_000_000))
    rows = b"".join(b"2030-01-07T00:00Z,p%d\n" % n for n in range(2_400_000))
    yield "rows that each have another bad price", b"time,price\n" + rows
    rows = b"".join(b"%s,1.5\n" % stamp(60 * n).encode() for n in range(2_600_000))
    yield "good rows, and a last one with a bad time", b"time,price\n" + rows + b"soon,1\n"
    yield "good rows, and a last one with a bad price", b"time,price\n" + rows + b"2030-01-07T00:00Z,dear\n"
    yield "XML of no known kind", filled(b"<a>", b"<point>1</point>", b"</a>")
    yield "ENTSO-E's XML, cut short", filled(b"<Publication_MarketDocument>", b"<Point>1</Point>")
    yield "a web page", filled(b"<html><body>", b"<p>Maintenance</p>", b"</body></html>")
    yield "a JSON list of numbers", filled(b"[", b"1,", b"1]")
    yield "JSON records with a bad time", filled(b"[", b'{"time":"soon","price":1},', b"{}]")
    yield "nested brackets", filled(b"", b"[")


def _messages() -> Iterator[tuple[str, bytes]]:
    yield "nested brackets", b"[" * 65_536
    yield "one long number", b'{"time": ' + b"9" * 65_000 + b"}"
    yield "100 MB", json.dumps({"time": "x" * 100_000_000}).encode()


def _seconds_to_refuse(read: Callable[..., object], *arguments: object) -> float:
    """Counts the processor's time, so that other work on the machine matters less."""
    started = time.process_time()
    try:
        read(*arguments)
    except (InputError, MalformedError):
        return time.process_time() - started
    raise AssertionError("the input was taken")


def refusals(folder: Path) -> Iterator[Target]:
    for name, text in _configurations():
        (folder / "vpp.yaml").write_text(text)
        yield f"Configuration: {name}", _seconds_to_refuse(load_settings, folder / "vpp.yaml"), "s", _MOST_S
    for name, data in chain(_replies(), _long_tables()):
        yield f"Largest reply: {name}", _seconds_to_refuse(read_one, data, "reply", Choice(), 900), "s", _MOST_S
    for name, data in _messages():
        yield f"Message: {name}", _seconds_to_refuse(decode_reading, data), "s", _MOST_S


if __name__ == "__main__":
    with TemporaryDirectory(prefix="vpp-benchmark-") as scratch:
        conclude(list(refusals(Path(scratch))))
