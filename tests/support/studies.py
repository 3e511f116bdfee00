"""Runs a study in this process, and gives its findings as `--json` does."""

import json

import pandas as pd

from tests.support.build import MONDAY
from vpp.config.loading import load_settings
from vpp.series.slots import Slots, to_index
from vpp.studies.cores import Cores
from vpp.studies.findings import Subject
from vpp.studies.output import as_json
from vpp.studies.scope import narrowed, prorated

LOSSLESS = {"capacity_kwh": 10, "max_charge_kw": 5, "max_discharge_kw": 5, "min_soc": 0, "initial_soc": 0}
LOSSLESS |= {"charge_efficiency": 1, "discharge_efficiency": 1}


def studied(study, config, markets=(), start=MONDAY, hours=24, **options):
    span = Slots(pd.Timestamp(start, tz="UTC").timestamp() if isinstance(start, str) else start, 3600, hours)
    settings = prorated(narrowed(load_settings(config), markets), span)
    return json.loads(as_json(study(Subject(settings, span, Cores(count=1)), **options), {}))


def one_day(folder, load_kw=0.0, pv_kw=0.0, battery=LOSSLESS, **prices_per_mwh):
    """The keys for one home over Monday. Each price is a column of day.csv."""
    times = to_index(Slots(MONDAY, 3600, 24).starts).rename("time")
    pd.DataFrame({"site": "home", "load_kw": load_kw, "pv_kw": pv_kw}, times).to_csv(folder / "homes.csv")
    pd.DataFrame(prices_per_mwh, times).to_csv(folder / "day.csv")
    return {"sites": [{"id": "home", "batteries": [battery]}], "profiles": {"file": "homes.csv"}}


def column(rows, key):
    return [row[key] for row in rows]
