"""A whole fleet of simulated batteries as columns, following the command law after a delay."""

from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from vpp.control.state import FleetState
from vpp.model.battery import drawn_kwh, room_for
from vpp.model.fleet import Fleet
from vpp_drivers.law import Bands, Room, battery_power
from vpp_drivers.messages import Signal


@dataclass(frozen=True)
class DeviceLag:
    """The delay is rounded to whole steps. `ramp_s` is the time to go from rest to full power."""

    delay_s: float = 2.0
    ramp_s: float = 0.0


class Devices:
    def __init__(self, fleet: Fleet, soc: np.ndarray, step_s: float, response: DeviceLag) -> None:
        self._fleet = fleet
        self._step_h = step_s / 3600
        batteries = fleet.batteries
        self.energy_kwh = soc * batteries.capacity_kwh
        self.throughput_kwh = np.zeros(len(batteries))
        self._paths_kw = list(np.zeros((3, len(batteries))))  # its power; that without regulation; and its base
        self.curtailed_kw = np.zeros(len(fleet.sites))
        self.silent = np.zeros(len(fleet.sites), dtype=bool)  # a site that has dropped out, and rests
        self._waiting = deque([self._paths_kw] * round(response.delay_s / step_s))
        rated_kw = np.maximum(batteries.max_charge_kw, batteries.max_discharge_kw)
        self._most_change_kw = rated_kw * step_s / response.ramp_s if response.ramp_s > step_s else None
        self._unknown = np.full(len(batteries), np.nan)

    @property
    def power_kw(self) -> np.ndarray:
        return self._paths_kw[0]

    def state(self, now: float, load_kw: np.ndarray, pv_kw: np.ndarray) -> FleetState:
        """What the sites report: the present load, and the power that the batteries have reached."""
        fleet, heard = self._fleet, ~self.silent
        blank = np.where(heard, 0.0, np.nan)
        pv_kw, own = np.maximum(pv_kw - self.curtailed_kw, np.minimum(pv_kw, 0)) + blank, blank[fleet.batteries.site]
        return FleetState(
            time=now,
            reporting=heard,
            on_grid=np.ones_like(heard),
            in_service=heard,
            age_s=blank,
            grid_kw=load_kw - pv_kw - fleet.by_site @ self.power_kw,
            pv_kw=pv_kw,
            soc=self.energy_kwh / fleet.batteries.capacity_kwh + own,
            battery_kw=self.power_kw + own,
            available_charge_kw=self._unknown,
            available_discharge_kw=self._unknown,
            reserve_soc=self._unknown,
            base_kw=self._paths_kw[2] + own,
        )

    def run(
        self, bands: Bands, pv_limit_kw: np.ndarray, signal: Signal, load_kw: np.ndarray, pv_kw: np.ndarray
    ) -> tuple[float, float]:
        """One step. Returns the power given for regulation, and for reserve."""
        batteries, dt = self._fleet.batteries, self._step_h
        working = ~self.silent[batteries.site]
        room = room_for(batteries, self.energy_kwh, dt)
        room = Room(room.charge_kw * working, room.discharge_kw * working)
        self.curtailed_kw = np.maximum(pv_kw - pv_limit_kw, 0)
        net_kw = load_kw - pv_kw + self.curtailed_kw
        base_kw = battery_power(bands, net_kw, room, replace(signal, regulation=0, reserve=0))
        called_kw = battery_power(bands, net_kw, room, replace(signal, regulation=0)) if signal.reserve else base_kw
        self._waiting.append(
            [battery_power(bands, net_kw, room, signal) if signal.regulation else called_kw, called_kw, base_kw]
        )
        self._paths_kw = [
            self._reach(*pair, room) for pair in zip(self._waiting.popleft(), self._paths_kw, strict=True)
        ]
        passed_kwh = drawn_kwh(batteries, self.power_kw, dt)
        self.energy_kwh = self.energy_kwh - passed_kwh
        self.throughput_kwh += np.abs(passed_kwh)
        total_kw, unregulated_kw, base_kw = (kw.sum() for kw in self._paths_kw)
        return total_kw - unregulated_kw, unregulated_kw - base_kw

    def _reach(self, wanted_kw: np.ndarray, present_kw: np.ndarray, room: Room) -> np.ndarray:
        if self._most_change_kw is not None:
            wanted_kw = np.clip(wanted_kw, present_kw - self._most_change_kw, present_kw + self._most_change_kw)
        return np.minimum(np.maximum(wanted_kw, -room.charge_kw), room.discharge_kw)
