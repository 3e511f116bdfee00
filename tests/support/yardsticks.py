"""Works out what a span costs with no batteries, with no plan and at best, with no code of the product.

The rules are those of docs/model.md. Every home has the battery below, and export pays less than import.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pandas as pd

CAPACITY_KWH, FLOOR_KWH, MAX_KW, EFFICIENCY = 13.5, 1.35, 5.0, 0.95
HOME_BATTERY = {
    "capacity_kwh": CAPACITY_KWH,
    "max_charge_kw": MAX_KW,
    "max_discharge_kw": MAX_KW,
    "charge_efficiency": EFFICIENCY,
    "discharge_efficiency": EFFICIENCY,
    "min_soc": FLOOR_KWH / CAPACITY_KWH,
}


@dataclass(frozen=True)
class Regulation:
    """A band is sold by the hour, and needs energy both ways for `backing_h`."""

    pay_per_kw_h: np.ndarray  # [hour], after wear
    backing_h: float


@dataclass(frozen=True)
class Hours:
    """Some hours of a fleet as they turned out."""

    net_load_kw: np.ndarray  # [home, hour]
    import_price: np.ndarray  # [hour]
    export_price: float
    aging_cost_per_kwh: float
    initial_kwh: float

    def cost(self, battery_kw):
        grid_kw = self.net_load_kw - battery_kw
        bills = np.where(grid_kw > 0, self.import_price, self.export_price) * grid_kw
        return bills.sum() + self.aging_cost_per_kwh * np.abs(battery_kw).sum()

    def idle_cost(self):
        return self.cost(np.zeros_like(self.net_load_kw))

    def self_consumption_cost(self):
        """Each battery stores all surplus and covers all load that it can."""
        energy_kwh = np.full(len(self.net_load_kw), self.initial_kwh)
        battery_kw = np.zeros_like(self.net_load_kw)
        for hour, net_load_kw in enumerate(self.net_load_kw.T):
            most_charge_kw = np.minimum((CAPACITY_KWH - energy_kwh) / EFFICIENCY, MAX_KW)
            most_discharge_kw = np.minimum((energy_kwh - FLOOR_KWH) * EFFICIENCY, MAX_KW)
            power_kw = np.clip(net_load_kw, -most_charge_kw, most_discharge_kw)
            energy_kwh -= np.where(power_kw > 0, power_kw / EFFICIENCY, power_kw * EFFICIENCY)
            battery_kw[:, hour] = power_kw
        return self.cost(battery_kw)

    def least_cost(self, final_kwh=FLOOR_KWH, regulation=None):
        """Solves the linear program with perfect foresight, in which each battery ends with at least `final_kwh`."""
        homes, hours = self.net_load_kw.shape
        charge_kw, discharge_kw, import_kw, export_kw = (cp.Variable((homes, hours), nonneg=True) for _ in range(4))
        band_kw = cp.Variable((homes, hours), bounds=[0, MAX_KW if regulation else 0])
        energy_kwh = cp.Variable((homes, hours + 1))
        backing_kwh = band_kw * (regulation.backing_h if regulation else 0)
        rules = [
            energy_kwh[:, 0] == self.initial_kwh,
            energy_kwh[:, -1] >= final_kwh,
            energy_kwh[:, 1:] == energy_kwh[:, :-1] + EFFICIENCY * charge_kw - discharge_kw / EFFICIENCY,
            import_kw - export_kw == self.net_load_kw + charge_kw - discharge_kw,
            charge_kw + band_kw <= MAX_KW + discharge_kw,
            discharge_kw + band_kw <= MAX_KW + charge_kw,
        ]
        for edge_kwh in (energy_kwh[:, :-1], energy_kwh[:, 1:]):
            rules.append(edge_kwh - backing_kwh / EFFICIENCY >= FLOOR_KWH)
            rules.append(edge_kwh + backing_kwh * EFFICIENCY <= CAPACITY_KWH)
        bills = cp.sum(import_kw @ self.import_price) - self.export_price * cp.sum(export_kw)
        aging = self.aging_cost_per_kwh * cp.sum(charge_kw + discharge_kw)
        revenue = cp.sum(band_kw @ regulation.pay_per_kw_h) if regulation else 0
        return cp.Problem(cp.Minimize(bills + aging - revenue), rules).solve(solver=cp.HIGHS)


def net_load_kw(profiles_file, starts):
    """Reads load less PV as [home, hour] from an hourly table of profiles."""
    rows = pd.read_csv(profiles_file, parse_dates=["time"], index_col=["time", "site"])
    by_home = (rows["load_kw"] - rows["pv_kw"]).unstack("site")
    return by_home.loc[pd.to_datetime(starts, unit="s", utc=True)].to_numpy().T


def write_made_up_homes(path, homes, start, days):
    """Writes hourly profiles from two weeks before `start`, which is a midnight, and returns the homes' ids.

    The sky changes by the day and the load by the hour, so that a forecast errs as it does on measured homes.
    """
    random, all_days = np.random.default_rng(0), 14 + days
    hour = np.arange(24 * all_days) % 24
    usual_kw = 0.5 + 0.6 * np.exp(-((hour - 7) ** 2) / 4) + 1.5 * np.exp(-((hour - 19) ** 2) / 8)
    load_kw = usual_kw * random.uniform(0.6, 1.3, (homes, 1)) * random.lognormal(0, 0.5, (homes, len(hour)))
    sun = np.maximum(np.cos((hour - 12) * np.pi / 11), 0) * np.repeat(random.uniform(0.2, 1, all_days), 24)
    pv_kw = random.uniform(2, 4, (homes, 1)) * sun

    sites = [f"home-{number}" for number in range(homes)]
    times = pd.to_datetime(start + 3600 * np.arange(-14 * 24, days * 24), unit="s", utc=True)
    rows = pd.MultiIndex.from_product([sites, times], names=["site", "time"])
    pd.DataFrame({"load_kw": load_kw.ravel(), "pv_kw": pv_kw.ravel()}, rows).to_csv(path)
    return sites
