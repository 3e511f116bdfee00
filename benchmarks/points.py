"""Records 10,000 points a second in InfluxDB, and exits 1 if they do not keep up or a backlog does not drain."""

import argparse
import random
import shutil
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from benchmarks.targets import Target, conclude, print_table
from tests.support.influx_stand_in import STORED, stand_in
from tests.support.servers import InfluxDB
from vpp.storage.influx import InfluxWriter
from vpp.storage.lines import lines_of
from vpp.storage.point import Point
from vpp.storage.recorder import BackgroundRecorder
from vpp.storage.request_size import USUAL_POINTS
from vpp.storage.retention import Retention
from vpp.storage.state import StateStore
from vpp.storage.target import InfluxTarget

_SITES = 10_000
_POINTS_A_SECOND = 10_000
_BACKLOG_POINTS = 200_000
_MOST_BEHIND_S = 5


def readings(first: int, count: int) -> Iterator[Point]:
    """Each point has a time of its own, and numbers of as many digits as measured ones."""
    for number in range(first, first + count):
        fields = {name: round(random.random(), 4) for name in ("soc", "battery_kw", "charged_kwh", "discharged_kwh")}
        tags = {"site": f"home-{number % _SITES}", "battery": "0"}
        yield Point("battery", 1.7e9 + number / 1000, tags, fields | {"aging_cost": random.random()})


def baseline_rate(url: str) -> float:
    """Returns the points a second that the server takes in requests of one fixed size, one after another."""
    lines = [line.encode() for line in lines_of(readings(0, USUAL_POINTS))]
    requests = 5
    with closing(InfluxWriter(InfluxTarget(url, "baseline"))) as writer:
        writer.write(lines)
        began = time.monotonic()
        for _ in range(requests):
            writer.write(lines)
        return requests * len(lines) / (time.monotonic() - began)


def measure(name: str, url: str, seconds: int, stored: Callable[[], int]) -> tuple[list[str], list[Target]]:
    """Starts with a backlog, as after an outage, and adds new points all the while."""
    baseline = baseline_rate(url)
    total = _BACKLOG_POINTS + seconds * _POINTS_A_SECOND
    with TemporaryDirectory(prefix="vpp-points-") as folder, closing(StateStore(Path(folder))) as store:
        recorder = BackgroundRecorder(store, InfluxTarget(url, "vpp"), Retention(), print, lambda _kind: None)
        recorder.record(readings(0, _BACKLOG_POINTS))
        while not recorder.backlog:
            time.sleep(0.01)
        began = time.monotonic()
        behind_s = []
        for second in range(seconds):
            recorder.record(readings(_BACKLOG_POINTS + second * _POINTS_A_SECOND, _POINTS_A_SECOND))
            time.sleep(max(began + second + 1 - time.monotonic(), 0))
            behind_s.append(recorder.backlog / _POINTS_A_SECOND)
        recorder.close(60)
    drained_s = next((second for second, behind in enumerate(behind_s, 1) if behind <= _MOST_BEHIND_S), float("inf"))
    return [name, f"{baseline:,.0f}", f"{drained_s} s"], [
        (f"{name}: how far behind, at most, in the last 5 s", max(behind_s[-5:]), "s", _MOST_BEHIND_S),
        (f"{name}: points that are not stored once", abs(total - stored()), "points", 0),
    ]


def at_the_next_second(_write: Any) -> Any:
    """InfluxDB 3 Core answers when it next flushes its log."""
    time.sleep(1 - time.monotonic() % 1)
    return STORED


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.points", description=__doc__)
    parser.add_argument("--seconds", type=int, default=30, help="for each of the two servers")
    seconds = parser.parse_args().seconds
    if (program := shutil.which("influxd")) is None:
        sys.exit("It needs InfluxDB 1: apt-get install influxdb")
    with TemporaryDirectory(prefix="vpp-points-") as folder:
        influx = InfluxDB(program, Path(folder, "influx")).start()
        try:
            count = "SELECT count(soc) FROM battery"
            real = measure("InfluxDB 1", influx.url, seconds, lambda: influx.query(count)[0]["count"])
        finally:
            influx.stop()
    with stand_in(at_the_next_second) as server:

        def stored() -> int:
            return sum(len(write.lines) for write in server.writes if "db=vpp" in write.path)

        slow = measure("A stand-in that answers once a second", server.url, seconds, stored)
    header = ("Server", f"Baseline: points a second in requests of {USUAL_POINTS:,}", f"{_BACKLOG_POINTS:,} drain in")
    print_table(header, [real[0], slow[0]])
    conclude(real[1] + slow[1])


if __name__ == "__main__":
    main()
