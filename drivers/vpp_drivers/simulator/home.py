"""The physics of a simulated home: a load, PV, and batteries with losses and limits."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from vpp_drivers.law import AFTER_LOSSES, Bands, Room, battery_power
from vpp_drivers.messages import Signal
from vpp_drivers.simulator.load import Load
from vpp_drivers.simulator.power_stage import UNLIMITED

Demand = Callable[[float], tuple[float, float]]  # a time to load and available PV, in kW
_AT_REST_KW = 1e-3


@dataclass
class Battery:
    """`min_soc` and `max_soc` are the owner's own settings. `aging` holds (up to C-rate, cost per kWh) segments."""

    capacity_kwh: float
    max_charge_kw: float
    max_discharge_kw: float
    soc: float = 0.5
    charge_efficiency: float = 0.95
    discharge_efficiency: float = 0.95
    min_soc: float = 0.0
    max_soc: float = 1.0
    aging: Sequence[tuple[float, float]] = ((math.inf, 0.0),)
    taper: Sequence[tuple[float, float]] = ()  # above each SOC, the most that it takes in kW
    standby_kw: float = 0.0  # from the house, at all times
    running_loss_kw: float = 0.0  # from the cells, unless it rests
    power_kw: float = field(default=0.0, init=False)
    charged_kwh: float = field(default=0.0, init=False)
    discharged_kwh: float = field(default=0.0, init=False)
    aging_cost: float = field(default=0.0, init=False)

    @property
    def rating_kw(self) -> float:
        return max(self.max_charge_kw, self.max_discharge_kw)

    @property
    def takes_kw(self) -> float:
        """The most that it can take at its present SOC."""
        return min([self.max_charge_kw, *(kw for soc, kw in self.taper if self.soc >= soc)])

    def aim_for(self, power_kw: float, min_soc: float, hold_s: float) -> None:
        """Gives as much of a power as keeps it within its SOC window for `hold_s`."""
        kw_per_soc = self.capacity_kwh * 3600 / hold_s
        charge_kw = min(max((self.max_soc - self.soc) * kw_per_soc, 0.0), self.takes_kw)
        discharge_kw = min(max((self.soc - min_soc) * kw_per_soc * AFTER_LOSSES, 0.0), self.max_discharge_kw)
        self.power_kw = min(max(power_kw, -charge_kw), discharge_kw) + 0.0

    def run(self, hours: float) -> None:
        """Hold the present power, or as much of it as the cells allow. It is then the mean over this time."""
        if self.taper and self.power_kw < 0:
            self.power_kw = -self._tapered_kwh(-self.power_kw, hours) / hours
        self.power_kw = min(
            max(self.power_kw, -(1 - self.soc) * self.capacity_kwh / self.charge_efficiency / hours),
            self.soc * self.capacity_kwh * self.discharge_efficiency / hours,
        )
        charged_kwh, discharged_kwh = max(-self.power_kw, 0) * hours, max(self.power_kw, 0) * hours
        stored_kwh = charged_kwh * self.charge_efficiency - discharged_kwh / self.discharge_efficiency
        if abs(self.power_kw) > _AT_REST_KW:
            stored_kwh -= self.running_loss_kw * hours
        self.soc = min(max(self.soc + stored_kwh / self.capacity_kwh, 0.0), 1.0)
        self.charged_kwh += charged_kwh
        self.discharged_kwh += discharged_kwh
        c_rate, start = abs(self.power_kw) / self.capacity_kwh, 0.0
        for end, cost_per_kwh in self.aging:
            self.aging_cost += max(min(c_rate, end) - start, 0) * self.capacity_kwh * hours * cost_per_kwh
            start = end

    def _tapered_kwh(self, charge_kw: float, hours: float) -> float:
        """Returns what it takes in this time, slowing down as it passes each step of its taper."""
        soc, taken_kwh = self.soc, 0.0
        for step_soc, step_kw in sorted(self.taper):
            if soc < step_soc:
                soc_per_h = (charge_kw * self.charge_efficiency - self.running_loss_kw) / self.capacity_kwh
                if soc + soc_per_h * hours <= step_soc:
                    break
                until_h = (step_soc - soc) / soc_per_h
                taken_kwh += charge_kw * until_h
                hours -= until_h
                soc = step_soc
            charge_kw = min(charge_kw, step_kw)
        return taken_kwh + charge_kw * hours


class Home:
    """Power is set at one moment and held until the next, so the meter and the counters always agree."""

    def __init__(self, batteries: Sequence[Battery], demand: Demand, now: float, step_s: float) -> None:
        self.batteries = batteries
        self.loads: Sequence[Load] = ()
        self.unbacked: frozenset[str] = frozenset()  # the ids of the loads that may not use a battery
        self.stage = UNLIMITED
        self.demand = demand
        self.time = now
        self.load_kw, self.available_pv_kw = demand(now)
        self.pv_limit_kw = math.inf
        self.on_grid = True
        self.imported_kwh = 0.0
        self.exported_kwh = 0.0
        self.made_kwh = 0.0  # by its PV
        self.step_s = step_s

    @property
    def battery_kw(self) -> float:
        return sum(battery.power_kw for battery in self.batteries)

    @property
    def drawn_kw(self) -> float:
        """The house, its flexible loads and its batteries' standby draw."""
        flexible_kw = sum(load.power_kw for load in self.loads)
        return self.load_kw + flexible_kw + sum(battery.standby_kw for battery in self.batteries)

    @property
    def offered_pv_kw(self) -> float:
        """The PV that a command leaves, before the inverter cuts any by itself."""
        return min(self.available_pv_kw, self.pv_limit_kw)

    @property
    def pv_kw(self) -> float:
        if self.stage is UNLIMITED:
            return self.offered_pv_kw
        return self.offered_pv_kw - self.stage.cut_kw(self.drawn_kw, self.offered_pv_kw, self.battery_kw)

    @property
    def net_load_kw(self) -> float:
        """As meters show it."""
        return self.drawn_kw - self.pv_kw

    @property
    def uncut_net_load_kw(self) -> float:
        """What the device itself goes by, since it knows of the PV that it cuts."""
        return self.drawn_kw - self.offered_pv_kw

    @property
    def grid_kw(self) -> float:
        """With no supply it is zero: load that the batteries cannot carry goes dark, and spare PV is not made."""
        return self._unbalanced_kw if self.on_grid else 0.0

    @property
    def made_pv_kw(self) -> float:
        return self.pv_kw if self.on_grid else max(self.pv_kw + min(self._unbalanced_kw, 0), 0.0)

    @property
    def is_dark(self) -> bool:
        """It is off grid, and draws more than its PV and its batteries give through their inverter."""
        passed_kw = self.stage.passed_kw(self.offered_pv_kw, self.battery_kw)
        return not self.on_grid and self.net_load_kw - passed_kw > 1e-6

    @property
    def _unbalanced_kw(self) -> float:
        return self.net_load_kw - self.battery_kw

    def advance(self, now: float) -> None:
        if (hours := (now - self.time) / 3600) > 0:
            for battery in self.batteries:
                battery.run(hours)
            for load in self.loads:
                load.run(hours)
            self.imported_kwh += max(self.grid_kw, 0) * hours
            self.exported_kwh += max(-self.grid_kw, 0) * hours
            self.made_kwh += self.made_pv_kw * hours
        self.time = now
        self.load_kw, self.available_pv_kw = self.demand(now)

    def follow(self, bands: Bands, windows: Sequence[tuple[float, float]], signal: Signal, hold_s: float) -> None:
        """Set each battery's power by the command law, so that it stays within its SOC window for `hold_s`."""
        min_soc, max_soc = np.array(windows).T
        room = Room(self._column("takes_kw"), self._column("max_discharge_kw")).within(
            self._column("soc"), min_soc, max_soc, self._column("capacity_kwh"), hold_s
        )
        powers_kw = battery_power(bands, np.array([self.uncut_net_load_kw]), room, signal.shares)
        for battery, power_kw in zip(self.batteries, powers_kw, strict=True):
            battery.power_kw = float(power_kw)

    def keep_to_ratings(self) -> None:
        """Cuts the batteries' powers to their tapers, and then alike to what the inverter can carry."""
        for battery in self.batteries:
            if battery.taper:
                battery.power_kw = max(battery.power_kw, -battery.takes_kw)
        if self.stage is UNLIMITED:
            return
        excess_kw = self.battery_kw - self.stage.passed_kw(self.offered_pv_kw, self.battery_kw)
        causing = [battery for battery in self.batteries if battery.power_kw * excess_kw > 0]
        causing_kw = sum(battery.power_kw for battery in causing)
        for battery in causing:
            battery.power_kw *= 1 - excess_kw / causing_kw

    def self_consumption(self) -> Bands:
        """The bands of a home that nobody commands. It leaves to the grid the loads that may not use a battery."""
        no_limit = np.array([np.inf])
        unbacked_kw = sum(load.power_kw for load in self.loads if load.id in self.unbacked) * self.on_grid
        target_kw = np.array([min(unbacked_kw, max(self.uncut_net_load_kw, 0.0))])
        low_kw, high_kw = -self._column("max_charge_kw"), self._column("max_discharge_kw")
        return Bands(np.zeros(len(self.batteries), dtype=int), low_kw, high_kw, {}, target_kw, no_limit, no_limit)

    def _column(self, name: str) -> np.ndarray:
        return np.array([getattr(battery, name) for battery in self.batteries], dtype=float)
