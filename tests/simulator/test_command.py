"""`vpp sim --family` and `vpp sim --capture`."""

import re
import socket
import subprocess
import sys

import pytest

from vpp.cli import main
from vpp_drivers.modbus.link import Address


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
