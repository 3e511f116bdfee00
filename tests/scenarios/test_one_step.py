"""A backtest and a scenario run the same step, so on the same inputs they give the same commands."""

from dataclasses import astuple

import numpy as np
import pytest

from vpp.backtest.loop import BacktestRun
from vpp.backtest.strategies import strategy_named
from vpp.config.loading import load_settings
from vpp.series.slots import Slots, stamp

START = 1_906_732_800
MINUTES = 20
LOADS_KW = {"home-1": (3, 0), "home-2": (0.5, 2), "home-3": (1.5, 0)}  # and PV


def configure(files, markets):
    times = [stamp(START + 900 * quarter) for quarter in range(-14 * 96, 96)]
    rows = [f"{time},{site},{load},{pv}\n" for site, (load, pv) in LOADS_KW.items() for time in times]
    (files.folder / "profiles.csv").write_text("time,site,load_kw,pv_kw\n" + "".join(rows))
    signal = [f"{stamp(START + second)},{0.6 * np.sin(second / 90):.3f}\n" for second in range(0, 60 * MINUTES + 60, 2)]
    (files.folder / "signal.csv").write_text("time,signal\n" + "".join(signal))
    (files.folder / "calls.csv").write_text(f"start,end\n{stamp(START + 700)},{stamp(START + 820)}\n")
    battery = {"capacity_kwh": 10, "max_charge_kw": 5, "max_discharge_kw": 5, "min_soc": 0.1}
    sites = [
        files.site(name, batteries=[battery | {"initial_soc": 0.3 + n / 5, "aging": name}])
        for n, name in enumerate(LOADS_KW)
    ]
    price = {"default": 0.1, "periods": [{"from": "16:15", "to": "18:00", "price": 0.6}]}
    return files.configure(
        planning={"interval": "5min", "horizon": "2h", "solver": "milp"},
        aging={
            name: [{"cost_per_kwh": 0.01 + 0.02 * n}] for n, name in enumerate(LOADS_KW)
        },  # so that no plan is a tie
        profiles={"file": "profiles.csv"},
        tariffs={"flat": {"import_price": price, "export_price": 0.05}},
        feeders={"street": {"import_limit_kw": 9}},
        backtest={"device_delay": "0s"},
        markets=markets,
        sites=sites,
    )


def bands_kw(commands):
    return [astuple(commands[site].batteries[0])[:4] for site in LOADS_KW]


def test_a_backtest_and_a_scenario_on_the_same_inputs_give_the_same_commands(files):
    """With the MILP, since the sweep can share the bands out differently for a millionth of a charge."""
    terms = {"block": "5min", "gate_closure": "1min", "backing": "5min", "max_offer_kw": 2}
    regulation = {"capacity_price": 400, "signal": {"file": "signal.csv", "column": "signal"}, **terms}
    settings = load_settings(
        configure(files, {"regulation": regulation, "reserve": {"price": 300, "calls": {"file": "calls.csv"}, **terms}})
    )
    span, backtest = Slots(START, 300, MINUTES // 5), []
    run = BacktestRun(settings, span, "optimal")
    run.on_step = lambda _: backtest.append(bands_kw(run.step.controller.outbox.in_force))
    planner = strategy_named("optimal", settings, run.hindsight, None)
    for interval in range(len(span)):
        run.interval(interval, planner)

    seen = files.watch(
        [], f"{MINUTES}min", lambda service: bands_kw(service.step.controller.outbox.in_force), still=False
    )
    scenario = np.array(list(seen.values()))
    assert scenario.shape == (30 * MINUTES, 3, 4)
    assert scenario[-1, :, 2:].sum(axis=0) == pytest.approx([2, 2], abs=0.01)
    assert np.abs(scenario - backtest).max() < 0.05
