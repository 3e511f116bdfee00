"""Starts the present service on the files that a release's service left when it was killed."""

from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

from tests.promises import fleet, inverter, store, survey
from tests.promises.stage import Stage
from tests.support.servers import InfluxDB


@dataclass(frozen=True)
class Restarted:
    """Holds a running service's surroundings, and a copy of its store's tables from before it started."""

    stage: Stage
    bench: object
    influx: InfluxDB
    columns: dict
    rows: dict


@contextmanager
def restarted(release, folder):
    """Runs the service just after the kill. InfluxDB is back, and every source of prices is away."""
    left = release.values("service")
    release.unpack("service", folder / "service")
    release.unpack("service", folder / "untouched")
    columns = store.columns(folder / "untouched" / "state")
    rows = store.contents(folder / "untouched" / "state", columns)
    with ExitStack() as parts:
        broker = parts.enter_context(survey.broker_in(folder / "mosquitto"))
        influx = parts.enter_context(survey.influx_in(folder / "influxdb"))
        stage = parts.enter_context(Stage(folder / "service", broker, left["time"] + 0.125))
        bench = parts.enter_context(inverter.serving(stage, left["registers"]))
        fleet.cut_off_publisher(stage, left["publisher"])
        parts.enter_context(stage.serving(influx.url, inverter.SITE))
        yield Restarted(stage, bench, influx, columns, rows)
