"""The paper's rules for a battery: local use comes first, and bids have the capacity and power that it leaves.

All is [battery, slot]. The batteries behind one meter share its load and its limits by their capacity.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d

from vpp.model import battery
from vpp.planning.problem import Problem

_SLIVER_KW = 1e-6
_ROOM_KEPT_H = 24  # bids leave free what local use will fill within this time


@dataclass(frozen=True)
class Use:
    power_kw: np.ndarray
    energy_kwh: np.ndarray  # [battery, edge]


class Operation:
    """A home's import is held within `band_kw`, as far as its batteries can."""

    def __init__(self, problem: Problem, band_kw: float = np.inf) -> None:
        fleet, batteries, net_kw = problem.fleet, problem.fleet.batteries, problem.net_load_kw
        self._batteries, self._hours, self._start_kwh = batteries, problem.slots.step_h, problem.energy_kwh
        self._share = (batteries.capacity_kwh / (fleet.by_site @ batteries.capacity_kwh)[batteries.site])[:, None]
        import_kw, export_kw = fleet.limits_kw(net_kw)
        most_kw = np.minimum(net_kw + export_kw, fleet.sites.inverter_limit_kw[:, None] - problem.pv_kw)
        rated_kw = -batteries.max_charge_kw[:, None], batteries.max_discharge_kw[:, None]
        self._following_kw, self._least_kw, self._most_kw = (
            np.clip(self._share * kw[batteries.site], *rated_kw)
            for kw in (net_kw, net_kw - np.minimum(import_kw, band_kw), np.maximum(most_kw, 0))
        )
        self._bidding = fleet.sites.enrolled_in("balancing")[batteries.site, None]

    def local(self, self_consumption: bool) -> Use:
        """It keeps what coming peaks will need, and buys that as late as it can."""
        batteries, slots = self._batteries, self._least_kw.shape[1]
        needed_kwh = np.tile(batteries.floor_kwh[:, None], slots + 1)
        for slot in reversed(range(slots)):
            before_kwh = needed_kwh[:, slot + 1] + self._drawn_kwh(self._least_kw[:, slot])
            needed_kwh[:, slot] = np.clip(before_kwh, batteries.floor_kwh, batteries.ceiling_kwh)
        use = self._starting_from(self._start_kwh)
        for slot in range(slots):
            energy_kwh = use.energy_kwh[:, slot]
            spare_kw = self._power_kw(energy_kwh - needed_kwh[:, slot + 1])
            wanted_kw = np.minimum(self._following_kw[:, slot] * self_consumption, spare_kw)
            wanted_kw = np.maximum(wanted_kw, self._least_kw[:, slot])
            self._run(use, slot, wanted_kw, batteries.floor_kwh, batteries.ceiling_kwh)
        return use

    def bids(self, local: Use, activated: np.ndarray, headroom_kw: np.ndarray) -> Use:
        """The market's own store, on top of the local one. It empties when `activated`, and else fills at spot.

        It never runs against local use, so a battery that is storing its PV is not bid. It starts empty,
        and adds at most `headroom_kw` to each site's import.
        """
        slots, room_kwh = len(activated), np.maximum(self._batteries.ceiling_kwh[:, None] - local.energy_kwh, 0)
        selling_kw = np.maximum(self._most_kw - local.power_kw, 0) * (local.power_kw > -_SLIVER_KW)
        buying_kw = np.clip(self._least_kw - local.power_kw, -self._share * headroom_kw[self._batteries.site], 0)
        buying_kw *= (local.power_kw < _SLIVER_KW) & self._bidding
        for slot in reversed(range(slots)):  # it holds no more than it can sell before local use wants the room
            before_kwh = room_kwh[:, slot + 1] + self._drawn_kwh(selling_kw[:, slot])
            room_kwh[:, slot] = np.minimum(room_kwh[:, slot], before_kwh)
        ahead = max(round(_ROOM_KEPT_H / self._hours), 1)
        target_kwh = -maximum_filter1d(-room_kwh, ahead, axis=1, mode="nearest", origin=-(ahead // 2))
        use = self._starting_from(0 * self._start_kwh)
        for slot in range(slots):
            energy_kwh = use.energy_kwh[:, slot]
            filling_kw = np.clip(self._power_kw(energy_kwh - target_kwh[:, slot + 1]), buying_kw[:, slot], 0)
            yielding_kw = self._power_kw(energy_kwh - room_kwh[:, slot + 1])
            wanted_kw = selling_kw[:, slot] if activated[slot] else np.maximum(filling_kw, yielding_kw)
            self._run(use, slot, wanted_kw, 0.0, np.inf)
        return use

    def _starting_from(self, energy_kwh: np.ndarray) -> Use:
        return Use(np.zeros_like(self._least_kw), np.tile(energy_kwh[:, None], self._least_kw.shape[1] + 1))

    def _run(self, use: Use, slot: int, kw: np.ndarray, floor: np.ndarray | float, ceiling: np.ndarray | float) -> None:
        before_kwh = use.energy_kwh[:, slot]
        after_kwh = np.clip(
            before_kwh - self._drawn_kwh(kw), np.minimum(floor, before_kwh), np.maximum(ceiling, before_kwh)
        )
        use.power_kw[:, slot], use.energy_kwh[:, slot + 1] = self._power_kw(before_kwh - after_kwh), after_kwh

    def _drawn_kwh(self, kw: np.ndarray) -> np.ndarray:
        return battery.drawn_kwh(self._batteries, kw, self._hours)

    def _power_kw(self, drawn_kwh: np.ndarray) -> np.ndarray:
        return battery.power_for_kw(self._batteries, drawn_kwh, self._hours)
