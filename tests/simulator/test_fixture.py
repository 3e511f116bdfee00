import os
import subprocess
import sys
from pathlib import Path

import pytest

from vpp_drivers.errors import InputError

USERS_TESTS = """
import socket, sys, pytest

started = []

def test_the_bench_is_not_loaded_until_it_is_wanted():
    assert "vpp_drivers.simulator.bench" not in sys.modules

def test_it_serves(vpp_bench):
    bench = vpp_bench("sungrow", soc=0.8)
    started.append((bench.address.host, bench.address.port))
    socket.create_connection(started[0]).close()
    assert bench.get(13022) == [800]

def test_it_has_stopped():
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(started[0])
"""


def test_a_users_own_tests_get_a_bench(tmp_path):
    (tmp_path / "test_mine.py").write_text(USERS_TESTS)
    command = [sys.executable, "-m", "pytest", "-p", "vpp_drivers.simulator.pytest_plugin"]
    environment = os.environ | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    result = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert "3 passed" in result.stdout, result.stdout


def test_the_fixture_takes_a_profile_by_its_path(vpp_bench, monkeypatch):
    monkeypatch.chdir(Path(__file__).parent / "profiles")
    assert vpp_bench("acme.yaml").address.unit == 7
    assert vpp_bench(Path("amperes.yaml"), soc=0.8, load_kw=0).get(10, 2) == [800, 1000]


@pytest.mark.parametrize("battery", [{"soc": 80}, {"max_kw": -1}, {"capacity_kwh": 0}])
def test_a_battery_that_cannot_be_is_refused(vpp_bench, battery):
    with pytest.raises(InputError, match=next(iter(battery))):
        vpp_bench("sma", **battery)
