"""Works out what a profile's steps write."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from vpp_drivers.direct.measurement import to_ac
from vpp_drivers.direct.setup import BatterySetup
from vpp_drivers.profiles.formula import Value
from vpp_drivers.profiles.profile import Profile
from vpp_drivers.profiles.schema import Step

Writes = dict[str, float | None]  # one request


@dataclass(frozen=True)
class Setpoint:
    """`grid_kw` is what the meter should show once every battery of the site has obeyed."""

    power_kw: float
    grid_kw: float
    min_soc: float = 0.0
    pv_limit_kw: float | None = None

    def differs(self, last: "Setpoint", profile: Profile) -> bool:
        """By enough to be written."""
        change_kw = self.grid_kw - last.grid_kw if profile.steers_the_meter else self.power_kw - last.power_kw
        stops = self.power_kw == 0 != last.power_kw
        curtails = profile.curtails and self.pv_limit_kw != last.pv_limit_kw
        return stops or curtails or 1000 * abs(change_kw) > profile.spec.deadband_w


def formula_names(
    setup: BatterySetup,
    values: Mapping[str, Value],
    owners: Mapping[str, float],
    timer_s: float,
    order: Setpoint | None,
) -> dict[str, Value]:
    names = {**values, **{f"owner.{name}": value for name, value in owners.items()}}
    names |= {
        "timer_s": math.ceil(timer_s),
        "rated_charge_w": 1000 * setup.max_charge_kw,
        "rated_discharge_w": 1000 * setup.max_discharge_kw,
    }
    if order is not None:
        names |= {
            "power_w": round(1000 * to_ac(order.power_kw, 1 / setup.conversion_efficiency)),
            "grid_target_w": round(1000 * order.grid_kw),
            "pv_limit_w": None if order.pv_limit_kw is None else round(1000 * order.pv_limit_kw),
            "floor_percent": 100 * order.min_soc,
        }
        for name, formula in setup.profile.spec.let.items():
            names[name] = formula(names)
    return names


def requests(steps: Iterable[Step], names: Mapping[str, Value]) -> list[Writes]:
    return [
        {name: formula.number(names) for name, formula in step.items() if name != "when"}
        for step in steps
        if "when" not in step or step["when"](names)
    ]
