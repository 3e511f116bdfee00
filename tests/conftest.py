import os
import shutil
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.support.servers import InfluxDB, Mosquitto

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

SHARED = Path(os.environ.get("VPP_REFERENCE_DATA", Path(__file__).parents[2] / "shared"))


def unavailable(reason):
    if os.environ.get("CI") == "true":
        pytest.fail(f"{reason}, and with CI=true no test may be skipped")
    pytest.skip(reason)


def program(name, package):
    path = shutil.which(name, path=os.environ["PATH"] + os.pathsep + "/usr/sbin")
    return path or unavailable(f"{name} is not installed (apt-get install {package})")


@pytest.fixture(scope="session")
def shared():
    if not (SHARED / "cases").is_dir():
        unavailable("the reference cases and measured data are absent (set VPP_REFERENCE_DATA to their folder)")
    return SHARED


@pytest.fixture
def idle_broker(tmp_path):
    """Mosquitto, not yet started."""
    server = Mosquitto(program("mosquitto", "mosquitto"), tmp_path / "mosquitto")
    yield server
    server.stop()


@pytest.fixture
def broker(idle_broker):
    return idle_broker.start()


@pytest.fixture
def influx(tmp_path):
    server = InfluxDB(program("influxd", "influxdb"), tmp_path / "influxdb")
    yield server.start()
    server.stop()


@pytest.fixture(scope="session")
def chromium():
    return program("chromium", "chromium")
