"""Runs `vpp` as a process among real servers, and talks to it as sites, a desk and an operator would.

Its date stands still until a test moves it. So stored data never expires, and a busy machine changes no result.
"""

import json
import os
import shutil
import subprocess
import sys
import threading
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime
from pathlib import Path

import httpx
import paho.mqtt.client as mqtt

from tests.promises import internals
from tests.support.publisher import publisher
from tests.support.servers import free_port, wait_for

RELEASED = Path(__file__).parent / "released"
PATIENCE_S = 60
DAY_S = 86_400
INTERVAL_S = 60  # as in fleet.yaml
NOON = datetime(2025, 6, 2, 12, tzinfo=UTC).timestamp()
TOKEN = "operate-0123456789abcdef"
LOAD_KW = {"a": 2.0, "b": 3.0}  # of the sites that report; site c never does


def stamp(time):
    return datetime.fromtimestamp(time, UTC).isoformat().replace("+00:00", "Z")


def seconds(text):
    return datetime.fromisoformat(text).timestamp()


def environment(**variables):
    """A process with it imports the same product as this one, and uses no proxy of the machine."""
    inherited = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    search_path = [*map(str, internals.import_roots()), *filter(None, [os.environ.get("PYTHONPATH")])]
    return inherited | {"PYTHONPATH": os.pathsep.join(search_path)} | variables


def vpp(folder, *arguments, **variables):
    """Runs a command that must succeed, and returns its output."""
    command = [sys.executable, "-m", "vpp", *map(str, arguments)]
    result = subprocess.run(command, cwd=folder, env=environment(**variables), capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout


class Stage:
    """One folder, one clock and one client of the broker. `heard` has each topic's payloads in order."""

    def __init__(self, folder, broker, now):
        self.folder = folder
        self.state_dir = folder / "state"
        self.heard = {}
        self.process = None
        self._broker = broker
        self._exits = ExitStack()
        folder.mkdir(exist_ok=True)
        self.set_clock(now)

    def __enter__(self):
        self.webhook = self._exits.enter_context(publisher(lambda _: ""))
        self.failing_server = self._exits.enter_context(publisher(lambda _: (503, "", {})))
        self._client = self._exits.enter_context(self._connected())
        port = free_port()
        headers = {"Authorization": f"Bearer {TOKEN}"}
        api = httpx.Client(base_url=f"http://127.0.0.1:{port}", headers=headers, trust_env=False, timeout=PATIENCE_S)
        self.api = self._exits.enter_context(api)
        self.variables = {
            "BROKER": self._broker.url,
            "LISTEN": f"127.0.0.1:{port}",
            "TOKEN": TOKEN,
            "WEBHOOK": self.webhook.url,
        }
        shutil.copy(RELEASED / "fleet.yaml", self.folder)
        _write_wholesale_prices(self.folder / "wholesale.csv")
        return self

    def __exit__(self, *_):
        self._exits.close()

    def set_clock(self, now):
        """By a rename, so that the process never reads half a number."""
        self.now = now
        (self.folder / "clock.new").write_text(repr(now))
        (self.folder / "clock.new").replace(self.folder / "clock")

    @contextmanager
    def running(self, *arguments):
        """The process is killed at the end, unless `stop` has ended it."""
        command = [sys.executable, "-P", internals.__file__, self.folder / "clock", *arguments]
        with (self.folder / "log").open("w") as log:
            self.process = subprocess.Popen(command, cwd=self.folder, env=environment(**self.variables), stderr=log)
        try:
            yield
        finally:
            self.process.kill()
            self.process.wait()
            print((self.folder / "log").read_text())

    @contextmanager
    def serving(self, influx_url=None, more_sites=""):
        """`vpp run` on fleet.yaml, whose last key is `sites`."""
        influx = "" if influx_url is None else f'influxdb: {{url: "{influx_url}", database: vpp}}\n'
        (self.folder / "vpp.yaml").write_text((self.folder / "fleet.yaml").read_text() + more_sites + influx)
        with self.running("run", "vpp.yaml"):
            self.until(self._answers, "the API")
            yield

    def stop(self):
        self.process.terminate()
        assert self.process.wait(PATIENCE_S) == 0

    def until(self, condition, what):
        def holds():
            assert self.process.poll() is None, f"vpp exited: {(self.folder / 'log').read_text()}"
            return condition()

        return wait_for(holds, PATIENCE_S, what, every_s=0.08)

    def send_until(self, topic, payload, condition):
        """Repeats a message, since nothing tells when the process has subscribed."""

        def has_worked():
            if result := condition():
                return result
            self.send(topic, payload)
            return False

        return self.until(has_worked, f"the effect of a message on {topic}")

    def send(self, topic, payload, retain=False):
        text = payload if isinstance(payload, str) else json.dumps(payload)
        self._client.publish(topic, text, qos=1, retain=retain).wait_for_publish(PATIENCE_S)

    def messages(self, topic):
        return [json.loads(payload) for payload in self.heard.get(topic, [])]

    def read(self, path, **query):
        return self.api.get(f"/api/{path}", params=query).raise_for_status().json()

    def act(self, path, **body):
        return self.api.post(f"/api/{path}", json=body).raise_for_status().json()

    def report(self, now, reading_of):
        """Moves the clock, and returns once a control step has had a reading of that moment from each site."""
        self.set_clock(now)
        late = list(LOAD_KW)

        def all_are_read():
            for site in late:
                self.send(f"vpp/site/{site}/telemetry", reading_of(site))
            if seconds(self.read("status")["time"]) == now:
                late[:] = [row["id"] for row in self.read("sites")["items"] if row["id"] in late and row["age_s"] != 0]
            return not late

        self.until(all_are_read, f"the readings of {stamp(now)}")

    def replan(self):
        """Returns once there is a plan that starts in the present interval."""

        def is_planned():
            plan = self.read("status")["plan"]
            return plan is not None and seconds(plan["start"]) == self.now // INTERVAL_S * INTERVAL_S

        self.act("actions/replan")
        self.until(is_planned, "a plan")

    def _answers(self):
        try:
            return self.api.get("/api/status").is_success
        except httpx.TransportError:
            return False

    @contextmanager
    def _connected(self):
        subscribed = threading.Event()
        client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
        client.on_connect = lambda *_: client.subscribe("vpp/#", 1)
        client.on_subscribe = lambda *_: subscribed.set()
        client.on_message = lambda _c, _d, message: self.heard.setdefault(message.topic, []).append(message.payload)
        client.connect("127.0.0.1", self._broker.port)
        client.loop_start()
        try:
            assert subscribed.wait(PATIENCE_S)
            yield client
        finally:
            client.disconnect()
            client.loop_stop()


def reading(site, now, battery_kw, extra_load_kw=0.0):
    """Telemetry with every key of the protocol. Site a has two batteries and a car; site b has no meter on its PV."""
    hours = (now - NOON + 2 * DAY_S) / 3600
    battery = {
        "soc": 0.6,
        "battery_kw": battery_kw,
        "base_kw": battery_kw,
        "available_charge_kw": 5,
        "available_discharge_kw": 5,
        "reserve_soc": 0.15,
        "charged_kwh": 0.7 * hours,
        "discharged_kwh": 1.1 * hours,
    }
    batteries = [battery, battery | {"soc": 0.45}] if site == "a" else [battery]
    pv_kw = 0.5 if site == "a" else None
    return {
        "time": stamp(now),
        "grid_kw": LOAD_KW[site] + extra_load_kw - (pv_kw or 0) - len(batteries) * battery_kw,
        "pv_kw": pv_kw,
        "batteries": batteries,
        "on_grid": True,
        "can_regulate": True,
        "epoch": 1,
        "seq": 1,
        "imported_kwh": LOAD_KW[site] * hours,
        "exported_kwh": 0.3 * hours,
        "loads": [{"id": "car", "kw": 0, "needed_kwh": 0.5}] if site == "a" else [],
    }


def _write_wholesale_prices(path):
    """Each day differs, so that their forecast has a spread."""
    rows = [f"{stamp(NOON + 3600 * hour)},{40 + hour % 17}\n" for hour in range(-24 * 8, 24 * 3)]
    path.write_text("time,price\n" + "".join(rows))
