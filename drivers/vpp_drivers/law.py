"""The command law: how bands, the meter and the signal become battery power.

It works on columns, so the same code serves one inverter and a whole fleet.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from vpp_drivers.messages import PRODUCTS, Command

AFTER_LOSSES = 0.8  # a fifth is kept back for the losses of discharging, which a device does not report


@dataclass(frozen=True)
class Bands:
    """Commands as columns: four with one row a battery, then three with one row a site."""

    site: np.ndarray
    min_kw: np.ndarray
    max_kw: np.ndarray
    product_kw: Mapping[str, np.ndarray]  # the band of each product that is held
    grid_target_kw: np.ndarray
    import_limit_kw: np.ndarray
    export_limit_kw: np.ndarray

    @classmethod
    def of(cls, command: Command) -> "Bands":
        """The columns of one site."""
        min_kw, max_kw = np.array([(b.min_kw, b.max_kw) for b in command.batteries], dtype=float).T
        product_kw = {name: np.array([b.product_kw[name] for b in command.batteries]) for name in PRODUCTS}
        meter = (command.grid_target_kw, command.import_limit_kw, command.export_limit_kw)
        limits = np.array([[np.inf if kw is None else kw] for kw in meter])
        return cls(np.zeros(len(min_kw), dtype=int), min_kw, max_kw, product_kw, *limits)


@dataclass(frozen=True)
class Room:
    """The most that each battery can take and give at present."""

    charge_kw: np.ndarray
    discharge_kw: np.ndarray

    def within(
        self,
        soc: np.ndarray,
        min_soc: np.ndarray,
        max_soc: np.ndarray,
        capacity_kwh: np.ndarray,
        hold_s: np.ndarray | float,
    ) -> "Room":
        """Narrow the room so that power which is held for `hold_s` stays inside the SOC window."""
        kw_per_soc = capacity_kwh * 3600 / hold_s
        return Room(
            clip((max_soc - soc) * kw_per_soc, 0, self.charge_kw),
            clip((soc - min_soc) * kw_per_soc * AFTER_LOSSES, 0, self.discharge_kw),
        )


def clip(values: np.ndarray | float, low: np.ndarray | float, high: np.ndarray | float) -> np.ndarray:
    """Does what `np.clip` does, in a quarter of the time on the few rows of one site."""
    return np.minimum(np.maximum(values, low), high)


def battery_power(bands: Bands, net_load_kw: np.ndarray, room: Room, shares: Mapping[str, float]) -> np.ndarray:
    """Each battery's power, given each site's load less its PV.

    base  = clip(net_load - grid_target, min_kw, max_kw)
    power = base + the sum over the products of share * band

    The site's limits then override the bands, and the battery's room overrides both.
    """
    services_kw = activated_kw(bands.product_kw, shares)
    power_kw = clip(base_power(bands, net_load_kw, room) + services_kw, -room.charge_kw, room.discharge_kw)
    grid_kw = net_load_kw - np.bincount(bands.site, power_kw, len(net_load_kw))
    excess_kw = grid_kw - clip(grid_kw, -bands.export_limit_kw, bands.import_limit_kw)
    return relieve(power_kw, excess_kw, bands.site, room) if np.count_nonzero(excess_kw) else power_kw


def activated_kw(product_kw: Mapping[str, np.ndarray], shares: Mapping[str, float]) -> np.ndarray | float:
    """Returns the power that the products ask of each battery, beyond its base."""
    return sum((share * product_kw[name] for name, share in shares.items() if share and name in product_kw), 0.0)


def relieve(power_kw: np.ndarray, excess_kw: np.ndarray, group: np.ndarray, room: Room) -> np.ndarray:
    """Remove each group's excess import, or export if negative. Batteries that add to it stop before others help."""
    eased_kw = _share(power_kw, excess_kw, group, np.minimum(power_kw, 0), np.maximum(power_kw, 0))
    left_kw = excess_kw - np.bincount(group, eased_kw - power_kw, len(excess_kw))
    return _share(eased_kw, left_kw, group, -room.charge_kw, room.discharge_kw)


def base_power(bands: Bands, net_load_kw: np.ndarray, room: Room) -> np.ndarray:
    """Returns each battery's power with no product activated and no limit of its site."""
    site, sites = bands.site, len(net_load_kw)
    low_kw = clip(bands.min_kw, -room.charge_kw, room.discharge_kw)
    high_kw = clip(bands.max_kw, -room.charge_kw, room.discharge_kw)
    if len(site) == sites:
        return clip(net_load_kw - bands.grid_target_kw, low_kw, high_kw)
    start_kw = clip(0, low_kw, high_kw)

    # None charges another: beside a battery that must run one way, the rest do not run the other way by choice.
    must_charge = np.bincount(site, start_kw < 0, sites)[site] > 0
    must_discharge = np.bincount(site, start_kw > 0, sites)[site] > 0
    high_kw = np.where(must_charge, start_kw, high_kw)
    low_kw = np.where(must_discharge, start_kw, low_kw)

    rest_kw = net_load_kw - bands.grid_target_kw - np.bincount(site, start_kw, sites)
    return _share(start_kw, rest_kw, site, low_kw, high_kw)


def _share(
    power_kw: np.ndarray, change_kw: np.ndarray, group: np.ndarray, low_kw: np.ndarray, high_kw: np.ndarray
) -> np.ndarray:
    """Spread each group's change over its batteries, in proportion to their room in that direction."""
    room_kw = np.where(change_kw[group] > 0, high_kw, low_kw) - power_kw
    total_kw = np.bincount(group, room_kw, len(change_kw))
    used = np.divide(change_kw, total_kw, out=np.zeros(len(change_kw)), where=np.abs(total_kw) > 1e-12)
    return power_kw + clip(used, 0, 1)[group] * room_kw
