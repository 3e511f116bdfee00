"""Puts a simulated battery behind the registers of a profile."""

import math

from vpp_drivers.errors import InputError
from vpp_drivers.profiles.formula import Value
from vpp_drivers.profiles.profile import Profile
from vpp_drivers.simulator.derived.behaviour import derive, resting_truth
from vpp_drivers.simulator.derived.commands import Forcing
from vpp_drivers.simulator.derived.places import Ratings
from vpp_drivers.simulator.derived.readings import Measurements
from vpp_drivers.simulator.derived.register_map import Backing, RegisterMap
from vpp_drivers.simulator.inverter import Installation, SimulatedInverter, Window, exactly
from vpp_drivers.simulator.registers import RegisterBank
from vpp_drivers.simulator.response import Response

_LONGEST_LAG_S = 5.0


def typical_of(profile: Profile) -> Response:
    """Returns a response that is well within the time that the profile allows for one."""
    quarter_s = profile.spec.responds_within / 4
    return Response(delay_s=quarter_s, ramp_s=quarter_s, meter_lag_s=min(quarter_s, _LONGEST_LAG_S), taper=True)


class DerivedInverter(SimulatedInverter):
    """Shows the truth through a profile's readings, and obeys what the profile's steps write.

    Raises InputError for a profile from which no such device follows.
    """

    def __init__(self, installation: Installation, profile: Profile, unit: int) -> None:
        battery = installation.battery
        self._profile = profile
        self._unit = unit
        self._ratings = Ratings(
            1000 * battery.max_charge_kw, 1000 * battery.max_discharge_kw, 1000 * battery.capacity_kwh
        )
        self._behaviour = derive(profile, self._ratings)
        self._commands = self._behaviour.commands
        self._release_looks_forced = self._behaviour.release_looks_forced(resting_truth(self._ratings))
        self._order: Forcing | None = None
        self._commanded = False  # a step was written since the last release, timeout or reboot
        self._written_since: set[str] = set()
        self._timer_s = 0.0
        self._shown: tuple[Measurements, dict[str, Value]] | None = None
        super().__init__(installation)

    def lay_out(self, registers: RegisterBank) -> None:
        spec = self._profile.spec
        backing = Backing(self._behaviour.power_on, self._commands.writable, self._value, self._on_write)
        self._map = RegisterMap(self._profile, self._ratings, self._unit, backing)
        self.meter_unit = spec.meter.unit
        self.meter_sign = -1 if spec.meter.positive == "export" else 1
        has_own_meter = spec.meter.watts is None and spec.meter.unit == self._unit
        self.shows_meter = spec.meter.watts is not None or has_own_meter
        if self._map.has_sunspec or has_own_meter:
            chain = self._map.lay_out_sunspec(self.installation.base)
            if has_own_meter:
                chain.meter(self.meter, self.meter_sign)
        self._map.lay_out_plain()
        self.registers = self._map.units[self._unit]
        self.other_units = {unit: tables for unit, tables in self._map.units.items() if unit != self._unit}
        if not self.shows_meter and self.meter_unit in self.other_units:
            problem = f"it cannot be simulated: unit {self.meter_unit} has both registers and the SunSpec meter"
            raise InputError(self._profile.place("meter"), problem, "Give the meter's `watts`, or another unit.")
        if spec.reserve is not None:
            self._map.hold({spec.reserve: round(100 * self.battery.min_soc)})
        self._take_stock()

    def window_w(self) -> Window | None:
        if self._order is None:
            return None
        if self._order.watts is None:
            return exactly(0)
        return self.holding_grid_at(self._order.watts) if self._order.of_the_meter else exactly(self._order.watts)

    @property
    def min_soc(self) -> float:
        return max(self.battery.min_soc, self._reserve_soc)

    @property
    def timer_s(self) -> float:
        return self._timer_s

    def revert(self) -> None:
        """The timer has run out, and the device does to its registers what a release would."""
        self._map.hold(self._commands.release_writes(self._values()))
        self._let_go()

    def reset(self) -> None:
        super().reset()
        self._let_go()

    def _let_go(self) -> None:
        self._commanded = False
        self._written_since.clear()
        self._take_stock()

    def _on_write(self, names: set[str]) -> None:
        self._shown = None
        self._written_since |= names
        if self._completes_a_release(names):
            self._let_go()
            return
        self._commanded |= not names.isdisjoint(self._commands.stepped)
        was_forced = self._order is not None
        self._take_stock()
        if self._order is not None and (not was_forced or not names.isdisjoint(self._commands.restart_timer)):
            self.timer_started = self.home.time

    def _completes_a_release(self, names: set[str]) -> bool:
        """Most releases leave a value that no command writes. The others are known by all their writes having come."""
        if not self._release_looks_forced:
            return False
        values = self._values()
        release = self._commands.release_writes(values)
        return not names.isdisjoint(release) and all(
            name in self._written_since and math.isclose(float(values[name] or 0), value, abs_tol=1e-6)
            for name, value in release.items()
        )

    def _take_stock(self) -> None:
        """Works out the command, the timer and the limits that the registers now hold."""
        self._shown = None
        spec, values = self._profile.spec, self._values()
        obeys = self._commanded and all(need.that(values) for need in spec.requires)
        self._order = self._commands.order(values) if obeys else None
        self._timer_s = self._commands.timer_s(values)
        self._reserve_soc = 0.0 if spec.reserve is None else min(float(values[spec.reserve] or 0) / 100, 1.0)
        if self._order is None:
            self.timer_started = math.inf
        if self._profile.curtails:
            limit_w = None if self._order is None else self._commands.pv_limit_w(values)
            self.home.pv_limit_kw = math.inf if limit_w is None else limit_w / 1000

    def _value(self, name: str) -> Value:
        return self._values()[name]

    def _values(self) -> dict[str, Value]:
        """Returns every register's value. They are worked out again only when the truth or a register has changed."""
        truth = self._truth()
        if self._shown is None or self._shown[0] != truth:
            held = self._map.held()
            self._shown = truth, self._behaviour.shown(truth, held) | held
        return self._shown[1]

    def _truth(self) -> Measurements:
        sensor = self.sensor
        return Measurements(
            *self._ratings,
            soc_percent=100 * sensor.soc,
            battery_w=sensor.power_w,
            pv_w=self.shown_pv_w(),
            grid_w=self.meter.grid_w,
            on_grid=self.home.on_grid,
            charged_wh=1000 * sensor.charged_kwh,
            discharged_wh=1000 * sensor.discharged_kwh,
            ac_w=sensor.power_w + self.shown_pv_w(),
            forced=self._order is not None,
        )
