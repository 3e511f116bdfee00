"""`vpp run` as a process, and what can be seen of it from outside."""

import json
import re
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import httpx
import pandas as pd

from benchmarks.swarm import CAPACITY_KWH, POWER_KW
from tests.support.servers import free_port, wait_for

LIFETIME_S = 300
_CYCLES = "vpp_control_cycle_seconds"


def write_config(folder: Path, sites: pd.DataFrame, **keys: Any) -> Path:
    """A plan of 96 slots every 2 minutes. Regulation and reserve are sold, and held from the second plan on."""
    battery = {"capacity_kwh": CAPACITY_KWH, "max_charge_kw": POWER_KW, "max_discharge_kw": POWER_KW}
    sites.assign(**battery).to_csv(folder / "sites.csv", index=False)
    market = {"block": "2min", "awards": "auto", "max_offer_kw": len(sites)}
    config = {
        "planning": {"interval": "2min", "horizon": "192min"},
        "control": {"command_lifetime": f"{LIFETIME_S}s"},
        "sites": {"file": "sites.csv"},
        "aging": {"flat": [{"cost_per_kwh": 0.02}]},
        "tariffs": {"flat": {"import_price": 0.3, "export_price": 0.05}},
        "markets": {"regulation": market | {"capacity_price": 60}, "reserve": market | {"price": 10}},
        "api": {"listen": f"127.0.0.1:{free_port()}"},
    }
    (folder / "vpp.yaml").write_text(json.dumps(config | keys))
    return folder / "vpp.yaml"


@contextmanager
def running(command: str, config: Path) -> Iterator["subprocess.Popen[str]"]:
    with subprocess.Popen([sys.executable, "-m", "vpp", command, config], stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.terminate()


class Service:
    def __init__(self, process: "subprocess.Popen[str]", config: Path) -> None:
        self._process = process
        self.plans: list[float] = []  # when each was made
        self.memory_gb: list[float] = []  # with the planner's process
        address = json.loads(config.read_text())["api"]["listen"]
        self._api = httpx.Client(base_url=f"http://{address}", trust_env=False, timeout=60)
        threading.Thread(target=self._follow_log, daemon=True).start()
        wait_for(self._answers, 120)

    def metric(self, name: str) -> float:
        found = re.search(rf"^{re.escape(name)} (\S+)$", self._api.get("/metrics").text, re.MULTILINE)
        return float(found[1]) if found else 0.0

    @property
    def slow_cycles(self) -> float:
        """The share that took over 500 ms."""
        counts = dict(re.findall(rf'{_CYCLES}_bucket{{le="(.+)"}} (\S+)', self._api.get("/metrics").text))
        return 1 - float(counts["0.5"]) / float(counts["+Inf"])

    @property
    def mean_cycle_s(self) -> float:
        return self.metric(f"{_CYCLES}_sum") / self.metric(f"{_CYCLES}_count")

    def watch(self, seconds: float) -> None:
        """As an open console does."""
        ends = time.monotonic() + seconds
        while time.monotonic() < ends:
            for page in ("status", "regulation", "sites", *["timeline"] * (len(self.memory_gb) % 15 == 0)):
                self._api.get(f"/api/{page}").raise_for_status()
            self.memory_gb.append(_resident_gb(self._process.pid))
            time.sleep(2)

    def _answers(self) -> bool:
        with suppress(httpx.TransportError):
            return self._api.get("/healthz").is_success
        return False

    def _follow_log(self) -> None:
        with suppress(ValueError):  # the pipe is closed
            for line in self._process.stderr or ():
                if " Plan " in line:
                    self.plans.append(time.time())
                print(" ", line, end="", file=sys.stderr)


def _resident_gb(pid: int) -> float:
    process = Path(f"/proc/{pid}")
    try:
        own_kb = re.findall(r"VmRSS:\s*(\d+)", (process / "status").read_text())
        children = [child for path in process.glob("task/*/children") for child in path.read_text().split()]
    except OSError:  # a thread ended meanwhile
        return _resident_gb(pid) if process.exists() else 0.0
    return sum(map(int, own_kb)) * 1024 / 1e9 + sum(_resident_gb(int(child)) for child in children)
