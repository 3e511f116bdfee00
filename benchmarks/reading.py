"""Times the reading of a clean profiles CSV against Arrow's own reader, each in a process of its own."""

import json
import resource
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.csv

from benchmarks.targets import Target, conclude
from vpp.series.files.contents import read_profiles
from vpp.series.files.table import read_table
from vpp.series.slots import stamp

_STEPS = 100  # rows for each site
_RUNS = 2  # the best counts, since the first may wait for memory or the disk


def reading(folder: Path, rows: int = 10_000_000) -> Iterator[Target]:
    path, figures = folder / "profiles.csv", {}
    for count, reader in ((rows // 10, "vpp"), (rows, "vpp"), (rows, "arrow")):
        if reader == "vpp":
            _write(path, count // _STEPS)
        command = [sys.executable, "-m", "benchmarks.reading", reader, str(path), str(count // _STEPS)]
        figures[count, reader] = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
        print(f"reading: {count:,} rows, {reader}: {figures[count, reader]}", file=sys.stderr)
    small, large, arrow = figures.values()
    yield f"{rows:,} rows of profiles, against Arrow's reader", large["seconds"] / arrow["seconds"], "times", 3
    # Linear growth is 10; a fifth more allows for the smaller file fitting the processor's cache.
    yield "From a tenth of those rows: growth in time", large["seconds"] / small["seconds"], "times", 12
    yield "From a tenth of those rows: growth in memory", large["gb"] / small["gb"], "times", 10


def _site_ids(sites: int) -> np.ndarray:
    return np.array([f"home-{number:06}" for number in range(sites)], dtype=object)


def _write(path: Path, sites: int) -> None:
    random, times = np.random.default_rng(0), pa.array([stamp(1_893_974_400 + 900 * n) for n in range(_STEPS)])
    with path.open("wb") as file:
        file.write(b"time,site,load_kw,pv_kw\n")
        for ids in np.array_split(_site_ids(sites), max(1, sites // 1000)):
            site, step = np.divmod(np.arange(len(ids) * _STEPS), _STEPS)
            columns = [times.take(step), pa.array(ids).take(site), *random.uniform(0, 5, (2, len(site))).round(3)]
            options = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")
            pyarrow.csv.write_csv(pa.table(columns, names=list("abcd")), file, options)


def _measure(reader: str, path: Path, sites: int) -> dict[str, float]:
    site_ids, seconds = _site_ids(sites), []
    for _ in range(_RUNS):
        started = time.perf_counter()
        if reader == "arrow":
            pyarrow.csv.read_csv(path)
        else:
            read_profiles(read_table(path), site_ids, ZoneInfo("UTC"), 900)
        seconds.append(time.perf_counter() - started)
    return {"seconds": min(seconds), "gb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6}


if __name__ == "__main__":
    if len(sys.argv) == 4:
        print(json.dumps(_measure(sys.argv[1], Path(sys.argv[2]), int(sys.argv[3]))))
    else:
        with TemporaryDirectory(prefix="vpp-benchmark-") as scratch:
            conclude(list(reading(Path(scratch), *map(int, sys.argv[1:]))))
