"""Small closed loops on the simulated clock."""

import numpy as np
import pandas as pd

from tests.support.build import BATTERY, MONDAY, settings
from vpp.backtest.loop import run_loop
from vpp.series.slots import Slots, to_index


def wandering_signal(folder, start=MONDAY, hours=3):
    times = start + 2 * np.arange(1800 * hours)
    signal = 0.4 * np.sin(times % 86_400 / 40) + 0.4 * np.sin(times % 86_400 / 97)
    pd.DataFrame({"time": to_index(times), "signal": signal}).to_parquet(folder / "signal.parquet")
    return {"file": "signal.parquet", "column": "signal"}


def configured_homes(
    folder, hours, sites=1, site=None, load=1.0, pv=0.0, usual_load=None, start=MONDAY, planning=None, **keys
):
    """Each site has one battery of 10 kWh and 5 kW. Powers are by the hour, and were yesterday's too by default."""
    names = [f"home-{n}" for n in range(sites)]
    times = np.concatenate([start + day + 3600 * np.arange(hours) for day in (-86_400, 0)])
    rows = pd.MultiIndex.from_product([names, to_index(times)], names=["site", "time"])
    days = {"load_kw": (load if usual_load is None else usual_load, load), "pv_kw": (pv, pv)}
    columns = {
        name: np.tile([np.broadcast_to(day, hours) for day in both], (sites, 1)).ravel() for name, both in days.items()
    }
    pd.DataFrame(columns, rows).to_csv(folder / "homes.csv")
    return settings(
        folder,
        planning={"interval": "15min", "horizon": "3h", "terminal_value_per_kwh": 0.15} | (planning or {}),
        sites=[{"id": name, "batteries": [BATTERY]} | (site or {}) for name in names],
        profiles={"file": "homes.csv"},
        **keys,
    )


def looped(folder, hours, start=MONDAY, disturb=None, **keys):
    configured = configured_homes(folder, hours, start=start, **keys)
    step_s = configured.portfolio.interval_s
    return configured, run_loop(
        configured, Slots(start, step_s, round(3600 * hours / step_s)), lambda *_: None, disturb
    )
