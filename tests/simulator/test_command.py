"""`vpp sim --family`, `vpp sim --capture` and `vpp-device sim`."""

import re
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from vpp.cli import main
from vpp_drivers import cli
from vpp_drivers.modbus.link import Address

ACME = Path(__file__).parent / "profiles" / "acme.yaml"
# The device side, where neither the main package nor what only it needs can be imported.
DEVICE_SIDE = """
import sys
sys.modules.update(dict.fromkeys(["vpp", "amqtt", "cvxpy", "fastapi", "numba", "pandas", "pytest", "scipy"]))
from vpp_drivers.cli import main
main()
"""


def test_it_serves_a_family_plays_the_faults_and_logs_what_the_device_does(tmp_path, connect):
    (tmp_path / "faults.yaml").write_text("faults:\n  - {at: 0s, fault: frozen-meter, for: 1min}\n")
    options = ["--family", "sma", "--listen", "127.0.0.1:0", "--soc", "0.804", "--timeout", "0.3", "--no-taper"]
    command = [sys.executable, "-m", "vpp", "sim", *options, "--faults", tmp_path / "faults.yaml", "--duration", "20"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as sim:
        advice = sim.stdout.readline() + sim.stdout.readline()
        wire = connect(Address("127.0.0.1", int(re.search(r"probe modbus://127.0.0.1:(\d+) --unit 3", advice)[1]), 3))
        assert wire.read(30845, 2) == [0, 80]
        wire.send([(40151, [0, 802]), (40151, [0, 803]), (40151, [0, 802])])
        log = [sim.stderr.readline().partition("INFO ")[2].strip() for _ in range(5)]
        sim.terminate()
        assert (sim.wait(), sim.stderr.read()) == (0, "")
    events = ("is forced", "is released", "is forced", "reverts by its timer")
    assert log == ["Fault: frozen-meter for 60 s", *(f"The device {event}" for event in events)]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "vpp sim: it needs one thing to simulate"),
        ("--family sungro", "--family: 'sungro' is not a family that can be simulated. Did you mean 'sungrow'?"),
        ("--family sma --soc 80", "--soc: '80' is out of range"),
        ("--family sma --max-kw nan", "--max-kw: "),
        ("--family sma --meter-lag soon", "--meter-lag: 'soon' is not a duration"),
        ("--family sma --listen 1502", "--listen: '1502' is not a host and a port"),
        ("--family sma --listen 127.0.0.1:{taken}", "--listen: cannot listen on 127.0.0.1:"),
        ("--family victron-gx", "--broker: the family victron-gx speaks MQTT"),
        ("--family mqtt --broker 127.0.0.1", "--broker: it is not a URL"),
        ("--family sma --faults faults.yaml", "faults.yaml, line 2, faults[0].fault: 'fire' is not allowed"),
        ("--family absent.yaml", "--family: there is no file absent.yaml"),
        ("--family faults.yaml", "faults.yaml, line 1, "),
        ("--family sma --name a/b", "--name: 'a/b' cannot be the id of a site"),
        ("--capture absent.txt --name a", "--name: it applies only with --family"),
        ("--capture absent.txt", "absent.txt: there is no such file"),
        ("--capture absent.txt --soc 1", "--soc: it applies only with --family"),
    ],
)
def test_bad_input_gives_one_error(tmp_path, monkeypatch, capsys, arguments, message):
    (tmp_path / "faults.yaml").write_text("faults:\n  - {at: 1s, fault: fire}\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("vpp_drivers.process.start_log", lambda: None)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        words = arguments.format(taken=taken.getsockname()[1]).split()
        monkeypatch.setattr(sys, "argv", ["vpp", "sim", "--duration", "0", *words])
        with pytest.raises(SystemExit, match="2"):
            main()
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith(f"error: {message}")


def test_the_device_side_alone_serves_a_profile_and_its_advice_works():
    program = [sys.executable, "-c", DEVICE_SIDE]
    command = [
        *program,
        "sim",
        "--family",
        "acme.yaml",
        "--listen",
        "127.0.0.1:0",
        "--soc",
        "0.8",
        "--capacity-kwh",
        "1000",
    ]
    with subprocess.Popen(command, cwd=ACME.parent, stdout=subprocess.PIPE, text=True) as sim:
        try:
            serving, advice = sim.stdout.readline(), sim.stdout.readline().split()
            probe = subprocess.run([*program, *advice[1:]], cwd=ACME.parent, capture_output=True, text=True)
        finally:
            sim.terminate()
    assert (serving.startswith("Serving acme on"), advice[0], sim.returncode) == (True, "vpp-device", 0)
    assert re.search(r"Battery +80 %, discharging 1.000 kW.*Dispatchable +yes", probe.stdout, re.DOTALL)


@pytest.mark.parametrize(
    ("arguments", "mend"), [([], "Give one of --family and --capture."), (["vpp.yaml"], "of the main package.")]
)
def test_the_device_side_simulates_no_configuration(monkeypatch, capsys, arguments, mend):
    monkeypatch.setattr(sys, "argv", ["vpp-device", "sim", *arguments])
    with pytest.raises(SystemExit, match="2"):
        cli.main()
    (line,) = capsys.readouterr().err.splitlines()
    assert (line.startswith("error: vpp-device sim: "), line.endswith(mend)) == (True, True)


def test_the_command_line_names_a_bench(broker):
    options = ["--family", "mqtt", "--broker", broker.url, "--name", "garage", "--duration", "0"]
    result = subprocess.run([sys.executable, "-m", "vpp", "sim", *options], capture_output=True, text=True)
    assert (result.returncode, "with the id 'garage'" in result.stdout) == (0, True)
