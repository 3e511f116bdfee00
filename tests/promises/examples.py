"""Puts a release's example files through the commands, and notes what these understand and write."""

import json
import os
import shutil
from pathlib import Path
from unittest.mock import patch

from tests.promises import internals, inventory
from tests.promises.stage import TOKEN, vpp

# Each example's place in the repository, and the kind of YAML file that it is.
CONFIGURATIONS = {
    "config/fleet.yaml": "service",
    "config/one-home.yaml": "service",
    "config/devices/gateway.yaml": "gateway",
    "config/devices/profile.yaml": "profile",
    "deploy/config/vpp.yaml": "service",
}
FILES = (*CONFIGURATIONS, "config/one-home.csv")
TABLE_OF_SITES = Path(__file__).parent / "every-column.csv"
_SECRETS = ("MQTT_SERVICE_PASSWORD", "INFLUXDB_WRITE_PASSWORD", "VPP_OPERATE_TOKEN", "VPP_READ_TOKEN")
_STRATEGIES = ("optimal", "self-consumption", "rule-based", "fixed-setpoint", "perfect-foresight")
_START = "2030-06-03T00:00"


def understood(examples):
    """Returns the value of every key in each example."""
    with patch.dict(os.environ, {name: f"{name}-{TOKEN}" for name in _SECRETS}):
        return {name: internals.understood(kind, examples / name) for name, kind in CONFIGURATIONS.items()}


def run_commands(examples, folder):
    """Plans, backtests and settles the example of one home. Each command writes to a folder of its own name."""
    shutil.copytree(examples / "config", folder, dirs_exist_ok=True)
    period = ["--from", _START, "--to", "2030-06-03T00:30"]
    strategies = [f"--strategy={name}" for name in _STRATEGIES]
    vpp(folder, "plan", "one-home.yaml", "--at", _START, "--out", "plan")
    # A backtest would choose the sweep, which takes half a minute to compile in a new clone.
    text = (folder / "one-home.yaml").read_text()
    (folder / "exact.yaml").write_text(text.replace("planning: {", "planning: {solver: milp, "))
    vpp(folder, "backtest", "exact.yaml", *period, *strategies, "--out", "backtest")
    vpp(folder, "settle", "exact.yaml", "--backtest", "backtest", "--out", "settle")


def written_files(folder):
    """Gives each file that `run_commands` wrote, with its columns or keys."""
    paths = [path for command in ("plan", "backtest", "settle") for path in (folder / command).rglob("*")]
    return {path.relative_to(folder).as_posix(): inventory.names_in(path) for path in paths if path.is_file()}


def plan_summary(folder):
    return json.loads((folder / "plan" / "summary.json").read_text())
