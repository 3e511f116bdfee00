"""What the batteries would do outside the programme, against which traded energy is measured."""

import numpy as np

from vpp.planning.problem import Problem
from vpp_drivers.law import Room, relieve


def self_consumption_kw(problem: Problem) -> np.ndarray:
    """[battery, slot]: each site stores its surplus and covers its load, as far as it can."""
    batteries, dt, net_kw = problem.fleet.batteries, problem.slots.step_h, problem.net_load_kw
    energy_kwh, power_kw = problem.energy_kwh, np.zeros((len(batteries), len(problem.slots)))
    eta_in, eta_out = batteries.charge_efficiency, batteries.discharge_efficiency
    for slot in range(len(problem.slots)):
        room = Room(
            np.clip((batteries.ceiling_kwh - energy_kwh) / eta_in / dt, 0, batteries.max_charge_kw),
            np.clip((energy_kwh - batteries.floor_kwh) * eta_out / dt, 0, batteries.max_discharge_kw),
        )
        kw = power_kw[:, slot] = relieve(np.zeros(len(batteries)), net_kw[:, slot], batteries.site, room)
        energy_kwh = energy_kwh - dt * np.where(kw > 0, kw / eta_out, kw * eta_in)
    return power_kw


def energy_revenue(problem: Problem, battery_kw: np.ndarray) -> float:
    if problem.energy_price is None:
        return 0.0
    return problem.slots.step_h * float((problem.power_price * (battery_kw - self_consumption_kw(problem))).sum())
