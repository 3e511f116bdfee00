"""Generates the small fleet that a study runs on when it is given no configuration."""

from importlib.resources import files
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from vpp.config.loading import load_settings
from vpp.config.settings import Settings
from vpp.series.slots import Slots, to_index
from vpp.simulation import synthetic

_HOURS = Slots(1_906_675_200, 3600, 28 * 24)  # four weeks from Monday, 3 June 2030
_HOMES = 4
_UP_REGULATED = 0.2  # of the hours


def example_settings() -> Settings:
    times, index = _HOURS.starts, to_index(_HOURS.starts).rename("time")
    load_kw, pv_kw = synthetic.demand_kw(np.arange(_HOMES), times)
    homes = {f"home-{n + 1}": pd.DataFrame({"load_kw": load_kw[n], "pv_kw": pv_kw[n]}, index) for n in range(_HOMES)}
    prices, random = synthetic.prices(times), np.random.default_rng(0)
    premium = random.lognormal(3.8, 1.1, len(times)) * (random.random(len(times)) < _UP_REGULATED)
    with TemporaryDirectory(prefix="vpp-example-") as name:
        folder = Path(name)
        pd.concat(homes, names=["site"]).round(3).to_csv(folder / "homes.csv")
        pd.DataFrame(prices | {"balancing": prices["wholesale"] + premium}, index).round(2).to_csv(
            folder / "prices.csv"
        )
        (folder / "example.yaml").write_text((files("vpp.studies") / "example.yaml").read_text())
        return load_settings(folder / "example.yaml")
