"""Works out what a profile's read-only registers must hold for its formulas to give the simulated truth."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from vpp_drivers.config.document import Key
from vpp_drivers.profiles.formula import Formula, Value
from vpp_drivers.profiles.schema import ProfileSpec
from vpp_drivers.simulator.derived.slot import Slot
from vpp_drivers.simulator.derived.solver import FormulaSolver, Found

RATINGS = ("max_charge_w", "max_discharge_w", "capacity_wh")


class Measurements(NamedTuple):
    """What the device measures, named as in a profile's `read`. `grid_w` is positive when importing."""

    max_charge_w: float
    max_discharge_w: float
    capacity_wh: float
    soc_percent: float
    battery_w: float
    pv_w: float
    grid_w: float
    on_grid: bool
    charged_wh: float
    discharged_wh: float
    ac_w: float
    forced: bool


@dataclass(frozen=True)
class Goal:
    """A formula must give a field of the truth, times `sign`. With no field it is a condition that `holds` or not."""

    key: Key
    formula: Formula
    field: str | None = None
    sign: int = 1
    holds: bool = True

    def target(self, truth: Measurements) -> float | bool:
        if self.field is None:
            return self.holds
        value = getattr(truth, self.field)
        return value if isinstance(value, bool) else self.sign * float(value)


def goals_of(spec: ProfileSpec) -> list[Goal]:
    """Returns the readings in the order of the truth's fields, and then the conditions."""
    goals = []
    for field in Measurements._fields:
        if field == "grid_w" and spec.meter.watts is not None:
            sign = 1 if spec.meter.positive == "import" else -1
            goals.append(Goal(("meter", "watts"), spec.meter.watts, field, sign))
        elif field == "forced" and spec.forced is not None:
            goals.append(Goal(("forced",), spec.forced, field))
        elif (formula := getattr(spec.read, field, None)) is not None:
            goals.append(Goal(("read", field), formula, field))
    goals += [Goal(("requires", number, "that"), need.that) for number, need in enumerate(spec.requires)]
    if (rule := spec.modbus.high_first_when) is not None:
        goals.append(Goal(("modbus", "high_first_when"), rule, holds=spec.modbus.word_order == "high-first"))
    return goals


@dataclass(frozen=True)
class RegisterFit:
    """Meets the goals one after another, each with the registers that the earlier ones left free."""

    goals: Sequence[Goal]
    slots: Mapping[str, Slot]  # of the registers that it may set
    factor: float = 1

    def settled(self, truth: Measurements, values: Mapping[str, Value]) -> dict[str, Value]:
        """Returns the registers that some goal needs. The others may stay as they are in `values`."""
        solver = FormulaSolver(self.slots, values, self.factor)
        found: Found = {}
        for goal in self.goals:
            found = solver.best(goal.formula, goal.target(truth), found)
        return {name: value for name, value in found.items() if name in self.slots}
