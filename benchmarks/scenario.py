"""Times `vpp scenario` on a whole day of five families of inverter, beside the real time that the day takes.

With VPP_REFERENCE_DATA, the homes, the prices and the regulation signal are measured ones. Without it they are made up.
"""

import argparse
import filecmp
import os
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from benchmarks.targets import Target, conclude, print_table
from vpp.series.slots import DAY_S, to_index
from vpp.simulation import synthetic

FAMILIES = ("sunspec-704", "sunspec-124", "sungrow", "solaredge", "huawei")
START = pd.Timestamp("2016-03-02T00:00:00Z")

CONFIG = """
version: 1
timezone: UTC
currency: USD
planning: {interval: 15min, horizon: 12h}
control: {period: 2s}
profiles: {file: profiles.csv}
aging:
  flat: [{cost_per_kwh: 0.015}]
tariffs:
  time-of-use:
    import_price: {default: 0.21, periods: [{from: "16:00", to: "21:00", price: 0.45}]}
    export_price: {file: prices.csv, column: lmp, unit: per_mwh}
markets:
  regulation:
    capacity_price: {file: prices.csv, column: rmccp, unit: per_mw_h}
    performance_price: {file: prices.csv, column: rmpcp, unit: per_mw_h}
    mileage_ratio: {file: prices.csv, column: mileage_ratio}
    performance_score: 0.95
    block: 1h
    gate_closure: 15min
    backing: 15min
    wear_cost_per_mw_h: 6
sites:
"""
SITE = """
  - id: home-{number:02}
    tariff: time-of-use
    batteries: [{{capacity_kwh: 13.5, max_charge_kw: 5, max_discharge_kw: 5, min_soc: 0.1, initial_soc: 0.5}}]
    driver: {{type: modbus, profile: {family}, host: home-{number}.example}}
"""
SCRIPT = """
start: {start}
duration: {duration}
steps:
  - {{at: 0s, signal: signal.parquet}}
expect:
  - {{name: Every battery is under command, from: 1min, commanded: true}}
  - {{name: No device fails, no_alarm: device_error}}
"""


def write_day(folder: Path, reference: Path | None, duration_s: float) -> None:
    """Writes a configuration, a script and their tables."""
    sites = [SITE.format(number=number, family=family) for number, family in enumerate(FAMILIES, 1)]
    (folder / "vpp.yaml").write_text(CONFIG + "".join(sites))
    (folder / "day.yaml").write_text(SCRIPT.format(start=START.isoformat(), duration=f"{duration_s:g}s"))
    profiles, prices, signal = _made_up() if reference is None else _measured(reference)
    profiles.to_csv(folder / "profiles.csv", index=False)
    prices.to_csv(folder / "prices.csv", index=False)
    signal.to_parquet(folder / "signal.parquet")


def _measured(reference: Path) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    profiles = pd.read_csv(reference / "cases/regulation-week/profiles.csv")
    return (
        profiles[profiles.site <= f"home-{len(FAMILIES):02}"],
        pd.read_csv(reference / "data/pjm/hourly_prices.csv"),
        pd.read_parquet(reference / "data/pjm/regd_signal.parquet"),
    )


def _made_up() -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    hours, steps = START.timestamp() + 3600 * np.arange(-21 * 24, 48), START.timestamp() + np.arange(0, DAY_S, 2)
    load_kw, pv_kw = synthetic.demand_kw(np.arange(len(FAMILIES)), hours)
    profiles = [
        pd.DataFrame({"time": to_index(hours), "site": f"home-{row + 1:02}", "load_kw": load, "pv_kw": pv})
        for row, (load, pv) in enumerate(zip(load_kw, pv_kw, strict=True))
    ]
    made = synthetic.prices(hours)
    prices = {"lmp": made["wholesale"], "rmccp": made["regulation"], "rmpcp": 2.0, "mileage_ratio": made["mileage"]}
    return (
        pd.concat(profiles),
        pd.DataFrame({"time": to_index(hours), **prices}),
        pd.DataFrame({"time": to_index(steps), "signal": list(map(synthetic.regulation_signal, steps))}),
    )


def _seconds(folder: Path, out: str, *flags: str) -> float:
    """Returns the time of the whole command, with its start and its reports."""
    command = [sys.executable, "-m", "vpp", "scenario", "vpp.yaml", "day.yaml", "--out", out, *flags]
    started = time.perf_counter()
    subprocess.run(command, cwd=folder, check=True, stdout=sys.stderr)
    return time.perf_counter() - started


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scenario", description=__doc__)
    parser.add_argument("--hours", type=float, default=24, help="how much of the day to run")
    duration_s = 3600 * parser.parse_args().hours
    reference = Path(data) if (data := os.environ.get("VPP_REFERENCE_DATA")) else None
    with TemporaryDirectory(prefix="vpp-benchmark-") as scratch:
        write_day(folder := Path(scratch), reference, duration_s)
        memory_s, sockets_s = _seconds(folder, "memory", "--in-memory"), _seconds(folder, "sockets")
        _, unlike, missing = filecmp.cmpfiles(
            folder / "memory", folder / "sockets", ["trace.csv", "commands.csv"], False
        )
    runs = {"Real time": duration_s, "Over sockets": sockets_s, "In memory": memory_s}
    print_table(
        ("Run", "Takes", "Times real time"),
        [(name, f"{seconds:,.0f} s", f"{duration_s / seconds:,.0f}") for name, seconds in runs.items()],
    )
    targets: list[Target] = [
        ("Over sockets, against a hundredth of real time", sockets_s, "s", duration_s / 100),
        ("In memory, against a five-hundredth of real time", memory_s, "s", duration_s / 500),
        ("Of the trace and the commands, those that differ between the runs", len(unlike + missing), "files", 0),
    ]
    conclude(targets)


if __name__ == "__main__":
    main()
