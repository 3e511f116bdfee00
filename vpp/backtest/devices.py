"""A whole fleet of simulated batteries as columns, following the command law after a delay."""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from vpp.control.outbox import Outbox
from vpp.metering.batch import Batch
from vpp.model.battery import drawn_kwh, room_for
from vpp.model.fleet import Fleet
from vpp_drivers.law import Room, battery_power
from vpp_drivers.messages import PRODUCTS

_MOMENT_H = 2 / 60


@dataclass(frozen=True)
class DeviceLag:
    """The delay is rounded to whole steps. `ramp_s` is the time to go from rest to full power."""

    delay_s: float = 2.0
    ramp_s: float = 0.0


class Devices:
    """Each battery has a path of power for its base, and one more with each product added, the last product first."""

    def __init__(self, fleet: Fleet, soc: np.ndarray, step_s: float, response: DeviceLag) -> None:
        self._fleet = fleet
        self._step_h = step_s / 3600
        batteries = fleet.batteries
        self.energy_kwh = soc * batteries.capacity_kwh
        self.throughput_kwh = np.zeros(len(batteries))
        self._paths_kw = list(np.zeros((len(PRODUCTS) + 1, len(batteries))))
        self.curtailed_kw = np.zeros(len(fleet.sites))
        self.silent = np.zeros(len(fleet.sites), dtype=bool)  # a site that has dropped out, and rests
        self._waiting = deque([self._paths_kw] * round(response.delay_s / step_s))
        self._most_change_kw = batteries.rated_kw * step_s / response.ramp_s if response.ramp_s > step_s else None

    @property
    def power_kw(self) -> np.ndarray:
        return self._paths_kw[-1]

    def answer_at_once(self, told: Outbox, load_kw: np.ndarray, pv_kw: np.ndarray) -> None:
        """Lets the sites answer a new load under their last commands, as they do long before a slow step is over."""
        self.curtailed_kw = np.maximum(pv_kw - told.pv_limit_kw, 0)
        room = self._room(_MOMENT_H)
        self._paths_kw = [battery_power(told.bands, load_kw - pv_kw + self.curtailed_kw, room, {})] * len(
            self._paths_kw
        )

    def report(self, now: float, load_kw: np.ndarray, pv_kw: np.ndarray) -> Batch:
        """Returns the readings of the sites that are not silent: the present load, and the power reached so far."""
        fleet, pv_kw = self._fleet, np.maximum(pv_kw - self.curtailed_kw, np.minimum(pv_kw, 0))
        grid_kw = load_kw - pv_kw - np.bincount(fleet.batteries.site, self.power_kw)
        soc = self.energy_kwh / fleet.batteries.capacity_kwh
        of_batteries = {"soc": soc, "battery_kw": self.power_kw, "base_kw": self._paths_kw[0]}
        batch = Batch.of_fleet(fleet, now, {"grid_kw": grid_kw, "pv_kw": pv_kw}, of_batteries)
        return batch.where(~self.silent) if self.silent.any() else batch

    def run(self, told: Outbox, shares: Mapping[str, float], load_kw: np.ndarray, pv_kw: np.ndarray) -> np.ndarray:
        """Runs for one step, and returns the power that was given for each of `PRODUCTS`."""
        bands, room = told.bands, self._room(self._step_h)
        self.curtailed_kw = np.maximum(pv_kw - told.pv_limit_kw, 0)
        net_kw = load_kw - pv_kw + self.curtailed_kw
        wanted_kw, added = [battery_power(bands, net_kw, room, {})], {}
        for name in reversed(PRODUCTS):
            added[name] = shares.get(name, 0.0)
            wanted_kw.append(battery_power(bands, net_kw, room, added) if added[name] else wanted_kw[-1])
        self._waiting.append(wanted_kw)
        paths = zip(self._waiting.popleft(), self._paths_kw, strict=True)
        self._paths_kw = [self._reach(due_kw, present_kw, room) for due_kw, present_kw in paths]

        passed_kwh = drawn_kwh(self._fleet.batteries, self.power_kw, self._step_h)
        self.energy_kwh = self.energy_kwh - passed_kwh
        self.throughput_kwh += np.abs(passed_kwh)
        totals_kw = np.array([kw.sum() for kw in reversed(self._paths_kw)])
        return totals_kw[:-1] - totals_kw[1:]

    def _room(self, hours: float) -> Room:
        room, working = (
            room_for(self._fleet.batteries, self.energy_kwh, hours),
            ~self.silent[self._fleet.batteries.site],
        )
        return Room(room.charge_kw * working, room.discharge_kw * working)

    def _reach(self, wanted_kw: np.ndarray, present_kw: np.ndarray, room: Room) -> np.ndarray:
        if self._most_change_kw is not None:
            wanted_kw = np.clip(wanted_kw, present_kw - self._most_change_kw, present_kw + self._most_change_kw)
        return np.minimum(np.maximum(wanted_kw, -room.charge_kw), room.discharge_kw)
