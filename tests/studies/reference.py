"""Writes the configurations of docs/studies.md from the reference data: python -m tests.studies.reference DATA OUT"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

from tests.support.build import write_config

POWERWALL = {"capacity_kwh": 13.5, "max_charge_kw": 5, "max_discharge_kw": 5, "initial_soc": 0.1}
FONTANA = [f"home-{n:02}" for n in range(1, 18)]


def series(file, column, unit="per_mwh"):
    return {"file": str(file), "column": column, "unit": unit}


def rhode_island(data, folder):
    """The thesis's participant: 60 kWh a day, 15 kWh of PV from 8 to 16, and two Powerwalls with a 90 % round trip."""
    load_kw = pd.read_csv(data / "homes/simulated_gas_heated.csv").iloc[:, 1].to_numpy().reshape(365, 24)
    times = pd.date_range("2019-01-01", periods=8760, freq="h", tz="UTC", name="time")
    home = {"site": "home", "load_kw": (60 * load_kw.T / load_kw.sum(axis=1)).T.ravel()}
    pd.DataFrame(home | {"pv_kw": np.isin(times.hour, range(8, 16)) * 15 / 8}, times).to_csv(folder / "homes.csv")
    pd.read_csv(data / "prices/isone_rhode_island_2019.csv").set_index(times)["DA_LMP"].to_csv(folder / "prices.csv")
    battery = {"capacity_kwh": 27, "max_charge_kw": 10, "max_discharge_kw": 10, "min_soc": 0, "initial_soc": 0}
    retail = {"default": 0.1099, "periods": [{"months": ["apr", "may", "jun", "jul", "aug", "sep"], "price": 0.0924}]}
    return write_config(
        folder,
        sites=[
            {"id": "home", "batteries": [battery | {"charge_efficiency": 0.9**0.5, "discharge_efficiency": 0.9**0.5}]}
        ],
        profiles={"file": "homes.csv"},
        aging={"free": [{"cost_per_kwh": 0}]},
        tariffs={"net": {"import_price": retail, "export_price": retail}},
        markets={"energy": {"price": series("prices.csv", "DA_LMP")}},
    )


def _fontana(data, folder, sites=FONTANA, battery=POWERWALL, **keys):
    homes = {"sites": [{"id": site, "batteries": [battery]} for site in sites]}
    return write_config(folder, **homes, profiles={"file": str(data / "homes/fontana.csv")}, **keys)


def pjm(data, folder, sites=FONTANA):
    """As in the paper, storage costs 100 a kWh, the horizon is four hours, and export earns 60 % of the price."""
    prices, tariff = (
        data / "pjm/hourly_prices.csv",
        series(data / "homes/fontana_tariff.csv", "import_price", "per_kwh"),
    )
    regulation = {
        "capacity_price": series(prices, "rmccp", "per_mw_h"),
        "performance_price": series(prices, "rmpcp", "per_mw_h"),
        "mileage_ratio": {"file": str(prices), "column": "mileage_ratio"},
        "performance_score": 0.95,
    }
    life = {"replacement_cost_per_kwh": 100, "cycle_life": 3000, "depth_of_discharge": 0.9, "rate_stress_exponent": 0.3}
    return _fontana(
        data,
        folder,
        sites,
        aging={"cells": life},
        tariffs={"time-of-use": {"import_price": tariff, "export_price": {"wholesale": tariff, "factor": 0.6}}},
        markets={"regulation": regulation, "reserve": {"price": series(prices, "reserve_price", "per_mw_h")}},
    )


def microgrid(data, folder):
    """The homes' prices of the paper's Table I, and its battery's 86 % round trip."""
    battery = POWERWALL | {"charge_efficiency": 0.86**0.5, "discharge_efficiency": 0.86**0.5}
    return _fontana(data, folder, battery=battery, tariffs={"flat": {"import_price": 0.1618, "export_price": 0.0845}})


def finland(data, folder, sites=FONTANA):
    """The cheapest battery of the paper's Table I. The tariff is our own: spot plus 7 cents, and 3 euros a kW."""
    prices = data / "prices/finland_2016_2017.csv"
    spot = series(prices, "elspot_fi")
    life = {"replacement_cost_per_kwh": 520, "cycle_life": 5000, "depth_of_discharge": 0.9, "calendar_life_years": 10}
    return _fontana(
        data,
        folder,
        sites,
        POWERWALL | {"capacity_kwh": 7},
        currency="EUR",
        aging={"cells": life},
        tariffs={
            "spot": {"import_price": {"wholesale": spot, "adder": 0.07}, "export_price": spot, "peak_price_per_kw": 3}
        },
        markets={"balancing": {"spot_price": spot, "price": series(prices, "up_fi")}},
    )


if __name__ == "__main__":
    for write in (rhode_island, pjm, microgrid, finland):
        (folder := Path(sys.argv[2]) / write.__name__).mkdir(parents=True, exist_ok=True)
        print(write(Path(sys.argv[1]).resolve() / "data", folder))
