"""What the batteries would do outside the programme, against which traded energy is measured."""

import numpy as np

from vpp.model.battery import drawn_kwh, room_for
from vpp.model.fleet import Batteries
from vpp.planning.problem import Problem
from vpp_drivers.law import relieve


def self_consumption_kw(problem: Problem) -> np.ndarray:
    """[battery, slot]: each site stores its surplus and covers its load, as far as it can."""
    batteries, net_kw = problem.fleet.batteries, problem.net_load_kw
    energy_kwh, power_kw = problem.energy_kwh, np.zeros((len(batteries), len(problem.slots)))
    for slot in range(len(problem.slots)):
        power_kw[:, slot], energy_kwh = self_consume(batteries, energy_kwh, net_kw[:, slot], problem.slots.step_h)
    return power_kw


def self_consume(
    batteries: Batteries, energy_kwh: np.ndarray, net_load_kw: np.ndarray, hours: float
) -> tuple[np.ndarray, np.ndarray]:
    """One slot of it: each battery's power, and the energy that it is left with."""
    kw = relieve(np.zeros(len(batteries)), net_load_kw, batteries.site, room_for(batteries, energy_kwh, hours))
    return kw, energy_kwh - drawn_kwh(batteries, kw, hours)


def energy_revenue(problem: Problem, battery_kw: np.ndarray) -> float:
    if problem.energy_price is None:
        return 0.0
    return problem.slots.step_h * float((problem.power_price * (battery_kw - self_consumption_kw(problem))).sum())
