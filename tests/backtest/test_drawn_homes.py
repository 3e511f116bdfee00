"""Drawn homes in closed loop, checked hour by hour against their configuration, with none of the model's functions."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from tests.backtest.drawn_homes import HOURS, SPAN, drawn_homes
from vpp.backtest.accounts import Accounts
from vpp.backtest.loop import run_loop
from vpp.backtest.shortfalls import shortfalls

CLOCK = (16 + np.arange(HOURS)) % 24
WITHIN_KW = 0.01


class Home:
    def __init__(self, folder, keys, record, row):
        self.site, self.tariff = keys["sites"][row], keys["tariffs"][f"home-{row}"]
        profile = pd.read_csv(folder / "homes.csv").query(f"site == 'home-{row}'").tail(HOURS)
        self.house_kw, self.pv_kw = profile.load_kw.to_numpy(), profile.pv_kw.to_numpy()
        rows = record.problem.fleet.batteries_of(row)
        self.batteries = list(
            zip(self.site["batteries"], record.battery_kw[rows], record.energy_kwh[rows], strict=True)
        )
        self.car = self.site.get("loads", [{}])[0]
        self.car_kw = record.loads.site_kw(len(keys["sites"]))[row] if self.car else 0 * self.pv_kw
        self.load_kw = self.house_kw + self.car_kw + sum(b.get("standby_kw", 0) for b in self.site["batteries"])
        self.cut_kw, self.battery_kw = record.curtailed_kw[row], record.battery_kw[rows].sum(axis=0)
        self.grid_kw = self.load_kw - self.pv_kw + self.cut_kw - self.battery_kw

    def excesses_kw(self):
        site, made_kw = self.site, self.pv_kw - self.cut_kw
        hybrid_kw = site.get("inverter_pv_share", 1) * self.pv_kw
        output_kw = hybrid_kw - self.cut_kw + self.battery_kw
        yield "import", self.grid_kw - site.get("import_limit_kw", np.inf)
        yield "export", -self.grid_kw - site.get("export_limit_kw", np.inf)
        yield "inverter", output_kw - site.get("inverter_limit_kw", np.inf)
        yield "input", -self.battery_kw - np.minimum(hybrid_kw, made_kw) - site.get("inverter_input_limit_kw", np.inf)
        yield "PV", np.maximum(-made_kw, -self.cut_kw)
        if "pv_curtailable" not in site:
            at_export = self.grid_kw + site.get("export_limit_kw", np.inf)
            yield (
                "needless cut",
                np.minimum.reduce([self.cut_kw, at_export, site.get("inverter_limit_kw", 99) - output_kw]),
            )
        if "may_charge_from_grid" in site:
            yield "grid charge", -self.battery_kw - np.maximum(made_kw - self.load_kw, 0)
        if "may_export_from_battery" in site:
            yield "battery export", self.battery_kw - np.maximum(self.load_kw - made_kw, 0)
        if "export_only_solar" in site:
            days = np.split(np.maximum(-self.grid_kw, 0) - made_kw, [list(CLOCK).index(0)])
            yield "solar export", np.concatenate([day.cumsum() for day in days])
        if np.count_nonzero(short := (self.car_kw > 1e-6) & (self.car_kw < self.car.get("min_kw", 0) - 1e-6)) > 1:
            yield "least power", short  # the last of its energy may take only a part of an hour
        if "may_use_battery" in self.car:
            yield "car", (self.battery_kw - np.maximum(self.load_kw - self.car_kw - made_kw, 0)) * (self.car_kw > 0)

    def bill(self):
        total, tariff = 0.0, self.tariff
        for side, sign in (("import", 1), ("export", -1)):
            allowance, (period,) = tariff.get(f"{side}_allowance"), tariff[f"{side}_price"]["periods"]
            left_kwh = allowance["energy_kwh"] if allowance else 0
            for hour, kwh in zip(CLOCK, np.maximum(sign * self.grid_kw, 0), strict=True):
                if allowance and inside(allowance, hour):
                    allowed_kwh = min(kwh, left_kwh)
                    total += sign * allowed_kwh * allowance["price"]
                    kwh, left_kwh = kwh - allowed_kwh, left_kwh - allowed_kwh
                total += sign * kwh * (period["price"] if inside(period, hour) else tariff[f"{side}_price"]["default"])
        counted = [all(inside(period, hour) for period in tariff.get("peak_periods", ())) for hour in CLOCK]
        return total + tariff.get("peak_price_per_kw", 0) * self.grid_kw.max(initial=0, where=counted)


def inside(window, hour):
    first, end = int(window["from"][:2]), int(window["to"][:2])
    return (hour - first) % 24 < (end - first) % 24


def hours_to_fill(battery, start_kwh, end_kwh):
    soc = np.linspace(start_kwh, end_kwh, 2000) / battery["capacity_kwh"]
    kw = np.full(len(soc), 4.0)
    for step in battery.get("charge_taper", ()):
        kw[soc > step["above_soc"]] = step["max_charge_kw"]
    return (end_kwh - start_kwh) * np.mean(1 / (0.95 * kw - battery.get("running_loss_kw", 0)))


def run(folder, seed, strategy, **options):
    settings, keys = drawn_homes(folder, seed, **options)
    record = run_loop(settings, SPAN, lambda *_: None, strategy=strategy)
    homes = [Home(folder, keys, record, row) for row in range(len(keys["sites"]))]
    return record, Accounts.of(record, settings.portfolio), homes, keys


@pytest.mark.parametrize("seed", [*range(24), 1200, 1558])
def test_no_limit_is_broken_and_energy_and_money_add_up(tmp_path, seed):
    strategy = ("optimal", "perfect-foresight", "optimal", "rule-based")[seed % 4]
    record, accounts, homes, keys = run(tmp_path, seed, strategy)
    broken = [(row, name) for row, h in enumerate(homes) for name, kw in h.excesses_kw() if kw.max() > WITHIN_KW]
    assert broken == []
    for feeder in keys.get("feeders", {}).values():
        assert -sum(home.grid_kw for home in homes).min() <= feeder["export_limit_kw"] + WITHIN_KW
    assert [each for each in shortfalls(record) if each["kind"] != "load"] == []
    assert not record.omissions.left_out

    for battery, kw, kwh in (each for home in homes for each in home.batteries):
        drawn_kwh = np.where(kw > 0, kw / 0.9, kw * 0.95) + battery.get("running_loss_kw", 0) * (kw != 0)
        assert -np.diff(kwh) == approx(drawn_kwh, abs=1e-6)
        assert kwh / battery["capacity_kwh"] == approx(np.clip(kwh / battery["capacity_kwh"], 0.1, 1))
        assert max(hours_to_fill(battery, *kwh[hour : hour + 2]) for hour in range(HOURS)) <= 1.005

    bills, paid = [home.bill() for home in homes], accounts.settlement.participants
    assert (accounts.costs["bills"] + accounts.costs["peak_charges"]).sum() == approx(sum(bills))
    assert paid.inside.total / 100 == approx(bills, abs=0.015)
    assert sum(accounts.by_service.values()) == approx(accounts.idle_cost - accounts.cost)
    assert paid.saving.min() >= 0
    outside_kw = record.problem.outside_grid_kw
    assert paid.outside.imported_kwh == approx(outside_kw.clip(0).sum(axis=1), abs=0.005)
    assert paid.outside.exported_kwh == approx((-outside_kw).clip(0).sum(axis=1), abs=0.005)


@pytest.mark.parametrize("seed", range(100, 130))
def test_homes_that_only_self_consume_settle_to_nothing(tmp_path, seed):
    _, accounts, homes, _ = run(tmp_path, seed, "self-consumption", sharing=False)
    paid = accounts.settlement.participants
    assert paid.outside.total / 100 == approx([home.bill() for home in homes], abs=0.015)
    assert np.array([paid.payout, paid.saving]) == approx(0, abs=1)
    assert accounts.settlement.running.lead_kwh == approx(0, abs=0.005)
    assert accounts.by_service["arbitrage"].sum() == approx(0, abs=0.005)
