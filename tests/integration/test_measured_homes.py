"""`vpp run` on measured homes and PJM's prices, against Mosquitto, InfluxDB and the simulator on both drivers."""

import sqlite3
import time
from collections import defaultdict
from contextlib import closing

import numpy as np
import pandas as pd
from pytest import approx

from tests.support.build import write_config
from tests.support.live import daemon, homes, until
from tests.support.servers import PATIENCE_S, free_port

HOUR_S = 4  # an hour of the data passes in one interval
FIRST_HOUR = pd.Timestamp("2017-01-10T06:00Z")
SITES = ["home-01", "home-02", "home-03", "home-04"]


def shift_to_the_present(source, target, start):
    table = pd.read_csv(source, parse_dates=["time"])
    hours = (table["time"] - FIRST_HOUR) / pd.Timedelta("1h")
    table["time"] = pd.to_datetime(start + HOUR_S * hours, unit="s", utc=True)
    table[hours.between(-24, 96)].to_csv(target, index=False)


def configure(folder, shared, broker, influx):
    start = time.time() // HOUR_S * HOUR_S
    shift_to_the_present(shared / "data/homes/fontana.csv", folder / "homes.csv", start)
    shift_to_the_present(shared / "data/pjm/hourly_prices.csv", folder / "pjm.csv", start)

    def pjm(column, unit="per_mw_h"):
        return {"file": "pjm.csv", "column": column, "unit": unit}

    def modbus(profile, **more):
        return {"type": "modbus", "profile": profile, "host": "127.0.0.1", "port": free_port(), **more}

    # Small batteries, so that their SOC moves visibly in seconds.
    battery = {"capacity_kwh": 1, "max_charge_kw": 5, "max_discharge_kw": 5, "initial_soc": 0.6}
    drivers = [None, None, modbus("sunspec-124"), modbus("sunspec-704", meter={"unit": 240, "positive": "export"})]
    return write_config(
        folder,
        planning={"interval": f"{HOUR_S}s", "horizon": f"{24 * HOUR_S}s"},
        control={"period": "250ms", "command_lifetime": "12s"},
        sites=[
            {"id": site, "driver": driver, "batteries": [battery] * (2 if site == "home-02" else 1)}
            for site, driver in zip(SITES, drivers, strict=True)
        ],
        profiles={"file": "homes.csv"},
        aging={"lfp": [{"up_to_c_rate": 2, "cost_per_kwh": 0.0002}, {"cost_per_kwh": 0.0006}]},
        tariffs={"lmp": {"import_price": pjm("lmp", "per_mwh"), "export_price": pjm("lmp", "per_mwh")}},
        markets={
            "regulation": {
                "capacity_price": pjm("rmccp"),
                "block": "8s",
                "backing": "2s",
                "wear_cost_per_mw_h": 6,
                "max_offer_kw": 4,
            },
            "reserve": {"price": pjm("reserve_price"), "block": "8s", "backing": "4s", "max_offer_kw": 4},
        },
        mqtt={"url": broker.url},
        influxdb={"url": influx.url, "database": "vpp"},
    )


async def test_plans_start_from_readings_batteries_obey_and_the_records_are_true(shared, broker, influx, tmp_path):
    config, truth = configure(tmp_path, shared, broker, influx), defaultdict(list)

    def keep_account(fleet):
        for site, simulated in fleet.sites.items():
            for number, battery in enumerate(simulated.home.batteries):
                truth[site, str(number)].append((simulated.home.time, battery.soc, battery.aging_cost))

    async with homes(config, keep_account) as fleet:
        with daemon(config) as service:
            await until(lambda: service.plans >= 12, 12 * HOUR_S + PATIENCE_S)
            assert await service.stop() == 0
        stopped = time.time()
        await until(lambda: not any(home.commanded for home in fleet.sites.values()))
        assert max(home.command.expires for home in fleet.mqtt_homes.values()) <= stopped  # released, not run out

    def table(measurement):
        return pd.DataFrame(influx.query(f"SELECT * FROM {measurement}")).groupby(["site", "battery"])

    readings, commands, plans = table("battery"), table("command"), table("plan_battery")
    assert set(readings.groups) == set(truth)
    for key, rows in readings:
        times, socs, costs = np.array(truth[key]).T
        assert rows["soc"].to_numpy() == approx(np.interp(rows["time"], times, socs), abs=1e-3)
        own_cost = np.diff(np.interp(rows["time"].iloc[[0, -1]], times, costs))[0]
        if rows["charged_kwh"].notna().all():
            assert rows["aging_cost"].sum() == approx(own_cost, rel=0.02)
        else:  # with no counters, a change of power may have come at any time between two readings
            unseen_kwh = (rows["battery_kw"].diff().abs() * rows["time"].diff()).sum() / 2 / 3600
            assert rows["aging_cost"].sum() == approx(own_cost, abs=0.02 * own_cost + 0.0006 * unseen_kwh)

        starts = plans.get_group(key)
        assert len(starts) >= 8
        assert starts["start_soc"].max() - starts["start_soc"].min() > 0.005
        for start in starts.itertuples():
            assert start.start_soc in [
                approx(soc, abs=1e-9) for soc in rows["soc"][rows["time"] <= start.time].iloc[-2:]
            ]

        sent = commands.get_group(key).assign(sent=lambda frame: frame["time"])
        held = pd.merge_asof(rows, sent, on="time").query("live == 1 and time > sent + 1")
        assert (held["min_kw"].gt(1) | held["max_kw"].lt(-1)).sum() > 10
        assert held["battery_kw"].between(held["min_kw"] - 0.03, held["max_kw"] + 0.03).all()
        assert (held["regulation_kw"] == 0).all()

    totals = influx.query("SELECT sum(aging_cost) AS cost, max(sites_reporting) AS sites FROM fleet")[0]
    assert (totals["cost"], totals["sites"]) == (approx(readings["aging_cost"].sum().sum(), rel=0.03), 4)
    assert influx.query("SELECT max(offer_kw) FROM offer")[0]["max"] > 0
    with closing(sqlite3.connect(tmp_path / "state" / "vpp.sqlite")) as db:
        assert db.execute("SELECT count(*) FROM plans").fetchone()[0] >= 12
        assert db.execute("SELECT max(offer_kw) FROM offers").fetchone()[0] > 0
