"""Takes each kind of inventory in the one way that both a recording and a test use."""

from contextlib import contextmanager

from tests.conftest import program
from tests.promises import dashboards, declared
from tests.promises.stage import NOON, Stage
from tests.promises.tour import Tour
from tests.support.servers import InfluxDB, Mosquitto

DECLARED = {"commands": declared.commands, "keys": declared.keys, "python": declared.python_names}
SHOWN = ("routes", "topics", "metrics", "influxdb")


@contextmanager
def toured(folder):
    """Tours a new service. Gives the inventories of `SHOWN`, and the InfluxDB that the service fed."""
    with broker_in(folder / "mosquitto") as broker, influx_in(folder / "influxdb") as influx:
        with Stage(folder / "service", broker, NOON) as stage, Tour(stage).taken(influx.url) as tour:
            stage.await_records(influx)
        shown = tour.routes, tour.topics, tour.metrics, dashboards.schema(influx)
        yield dict(zip(SHOWN, shown, strict=True)), influx


def broker_in(folder):
    return _running(Mosquitto, program("mosquitto", "mosquitto"), folder)


def influx_in(folder):
    return _running(InfluxDB, program("influxd", "influxdb"), folder)


@contextmanager
def _running(kind, path, folder):
    folder.parent.mkdir(parents=True, exist_ok=True)
    server = kind(path, folder)
    try:
        yield server.start()
    finally:
        server.stop()
