"""Runs the soak of the links for as long as is asked, and exits 1 if anything was lost."""

import argparse
import asyncio
import logging
import sys
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.conftest import program
from tests.soak.run import soak
from tests.support.servers import InfluxDB, Mosquitto


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.soak", description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--minutes", type=float, default=15)
    parser.add_argument("--sites", type=int, default=500)
    options = parser.parse_args()
    logging.disable(logging.WARNING)  # each home would tell of each cut
    with TemporaryDirectory(prefix="vpp-soak-") as scratch, ExitStack() as stack:
        broker = Mosquitto(program("mosquitto", "mosquitto"), Path(scratch, "broker"))
        influx = InfluxDB(program("influxd", "influxdb"), Path(scratch, "influx"))
        for server in (broker, influx):
            stack.callback(server.start().stop)
        report = asyncio.run(soak(Path(scratch), broker, influx, options.seed, 60 * options.minutes, options.sites))
    for name, count in sorted(report.faults.items()):
        print(f"{count:4} times {name}")
    print(f"{report.readings:,} readings reached the service.", *report.failures or ["Nothing was lost."], sep="\n")
    sys.exit(bool(report.failures))


if __name__ == "__main__":
    main()
