"""Turns a device's values into a battery's reading, by the formulas of its profile."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from vpp_drivers.direct.setup import BatterySetup
from vpp_drivers.errors import DeviceError
from vpp_drivers.messages import BatteryReading
from vpp_drivers.profiles.formula import Formula, Value


@dataclass(frozen=True)
class Measurement:
    battery: BatteryReading
    pv_kw: float | None
    on_grid: bool


def thousands(formula: Formula | None, values: Mapping[str, Value]) -> float | None:
    """Watts as kW, or Wh as kWh."""
    number = None if formula is None else formula.number(values)
    return None if number is None else number / 1000 + 0.0


def to_ac(kw: float, efficiency: float) -> float:
    return kw * efficiency if kw > 0 else kw / efficiency


def absences(formula: Formula, values: Mapping[str, Value], why_absent: Callable[[str], str]) -> str:
    """Says why each register of a formula that has no value has none. It is empty if they all have one."""
    return "; ".join(why_absent(name) for name in sorted(formula.names) if values.get(name) is None)


def no_value(what: str, formula: Formula, values: Mapping[str, Value], why_absent: Callable[[str], str]) -> str:
    """Says that a reading is absent, and which reads failed."""
    cause = absences(formula, values, why_absent) or f"`{formula.text}` gives no number"
    return f"gives no value for {what}: {cause}"


def measure(
    setup: BatterySetup, values: Mapping[str, Value], why_absent: Callable[[str], str], reserve_soc: float | None = None
) -> Measurement:
    """Returns the battery's reading. Raises DeviceError if its SOC or its power is absent or out of range."""
    read = setup.profile.spec.read
    percent, battery_kw = read.soc_percent.number(values), thousands(read.battery_w, values)
    if percent is None:
        raise DeviceError(f"{setup} {no_value('the state of charge', read.soc_percent, values, why_absent)}")
    if battery_kw is None:
        raise DeviceError(f"{setup} {no_value('the battery power', read.battery_w, values, why_absent)}")
    if not 0 <= round(percent, 3) <= 100:
        raise DeviceError(f"{setup} gives a state of charge of {percent:g} %")
    if abs(battery_kw) > 3 * max(setup.max_charge_kw, setup.max_discharge_kw) + 5:
        raise DeviceError(f"{setup} gives a battery power of {battery_kw:g} kW, far beyond its rating")

    def size(formula: Formula | None, factor: float) -> float | None:
        return None if (number := thousands(formula, values)) is None or number < 0 else number * factor

    inward, outward = 1 / setup.conversion_efficiency, setup.conversion_efficiency

    battery = BatteryReading(
        soc=min(max(percent / 100, 0.0), 1.0),
        battery_kw=to_ac(battery_kw, setup.conversion_efficiency),
        available_charge_kw=size(read.max_charge_w, inward),
        available_discharge_kw=size(read.max_discharge_w, outward),
        charged_kwh=size(read.charged_wh, inward),
        discharged_kwh=size(read.discharged_wh, outward),
        reserve_soc=reserve_soc,
    )
    return Measurement(battery, thousands(read.pv_w, values), read.on_grid is None or read.on_grid(values) != 0)
