"""Battery inverters with the SunSpec 700 models, which take a setpoint: the standard, and two that depart from it."""

import math

from vpp_drivers.simulator.inverter import SimulatedInverter, Window, exactly
from vpp_drivers.simulator.registers import S16, S32, U16, U32, U64, RegisterBank, between, one_of
from vpp_drivers.simulator.response import Response
from vpp_drivers.simulator.sunspec import HERTZ, Chain

_ENABLE, _MODE, _WATTS, _REVERT_WATTS, _PERCENT, _REVERT_PERCENT, _REVERT_ENABLE = 22, 23, 24, 26, 28, 29, 30
_TIMER, _REMAINING, _WATTS_SCALE, _PERCENT_SCALE = 31, 33, 55, 56
_IN_PERCENT, _IN_WATTS = 0, 1
_FULL = 1000  # 100 % at a scale factor of -1


class SetpointInverter(SimulatedInverter):
    typical = Response(delay_s=0.5, ramp_s=1, meter_lag_s=1, soc_step=0.001, taper=True)
    hybrid = False
    shows_meter = False
    _watts_range = (-math.inf, math.inf)
    _percent_range = (-_FULL, _FULL)

    def lay_out(self, registers: RegisterBank) -> None:
        chain, sensor = Chain(registers, self.installation.base), self.sensor
        chain.common(self.manufacturer, "Simulated battery inverter", length=66)

        measured = chain.model(701, 153)
        registers.constant(measured + 3, U16, 1)  # on
        registers.constant(measured + 4, U16, 3)  # running
        registers.reading(measured + 5, U16, lambda: self.home.on_grid)
        chain.scaled(S16, {measured + 10: lambda: sensor.power_w}, measured + 116)
        chain.scaled(U32, {measured + 17: lambda: HERTZ}, measured + 115)
        registers.reading(measured + 19, U64, lambda: 10_000 * sensor.discharged_kwh)
        registers.reading(measured + 23, U64, lambda: 10_000 * sensor.charged_kwh)
        registers.constant(measured + 120, S16, -1)

        rated = chain.model(702, 50)
        ratings = {rated + 2: self.rating_w, rated + 10: self.max_charge_w, rated + 11: self.max_discharge_w}
        chain.fixed(ratings, rated + 45)

        start = self._start = chain.model(704, 65)
        registers.control(start + _ENABLE, U16, 0, one_of(0, 1))
        registers.control(start + _PERCENT, S16, 0, between(*self._percent_range))
        registers.constant(start + _PERCENT_SCALE, S16, -1)
        self.restarts_timer = [start + offset for offset in (_ENABLE, _WATTS, _PERCENT)]

        storage = chain.model(713, 7)
        registers.reading(storage + 4, U16, lambda: 10_000 * sensor.soc)
        registers.constant(storage + 5, U16, 10_000)
        registers.constant(storage + 6, U16, 0)  # ok
        registers.constant(storage + 8, S16, -2)
        self._lay_out_options(chain, registers, storage)

    def window_w(self) -> Window | None:
        return self._window_w(_WATTS, _PERCENT)

    @property
    def timer_s(self) -> float:
        return self._point(_TIMER)

    def revert(self) -> None:
        for point, successor in ((_ENABLE, _REVERT_ENABLE), (_WATTS, _REVERT_WATTS), (_PERCENT, _REVERT_PERCENT)):
            self.registers[self._start + point] = self._point(successor)

    def _lay_out_options(self, chain: Chain, registers: RegisterBank, storage: int) -> None:
        """The points that a device may leave out: watts, the timer and the capacity."""
        start = self._start
        registers.control(start + _MODE, U16, _IN_PERCENT, one_of(_IN_PERCENT, _IN_WATTS))
        registers.control(start + _WATTS, S32, 0, between(*self._watts_range))
        registers.control(start + _REVERT_WATTS, S32, 0, between(*self._watts_range))
        registers.control(start + _REVERT_PERCENT, S16, 0, between(*self._percent_range))
        registers.control(start + _REVERT_ENABLE, U16, 0, one_of(0, 1))
        registers.control(start + _TIMER, U32, 0)
        registers.reading(start + _REMAINING, U32, self.remaining_s)
        registers.constant(start + _WATTS_SCALE, S16, 0)
        energies = {storage + 2: lambda: self.capacity_wh, storage + 3: lambda: self.capacity_wh * self.sensor.soc}
        chain.scaled(U16, energies, storage + 7, finest=0)

    def _window_w(self, watts: int, percent: int) -> Window | None:
        if not self._point(_ENABLE):
            return None
        in_watts = self._point(_MODE) == _IN_WATTS
        return exactly(self._point(watts) if in_watts else self.rating_w * self._point(percent) / _FULL)

    def _point(self, offset: int) -> float:
        return self.registers[self._start + offset]


class PercentOnly(SetpointInverter):
    """As OutBack: no setpoint in watts, no timer and no capacity."""

    manufacturer = "OutBack"

    @property
    def timer_s(self) -> float:
        return 0

    def _lay_out_options(self, chain: Chain, registers: RegisterBank, storage: int) -> None:
        start = self._start
        registers.control(start + _MODE, U16, _IN_PERCENT, one_of(_IN_PERCENT))
        for address in (start + _WATTS, start + _REVERT_WATTS):
            registers.constant(address, S32, -0x8000_0000)
        for address in (start + _REVERT_PERCENT, start + _WATTS_SCALE, storage + 7):
            registers.constant(address, S16, -0x8000)


class BackwardsTimer(SetpointInverter):
    """As FranklinWH's aGate: the revert value applies during the countdown, and the setpoint after it, for good."""

    manufacturer = "FranklinWH"
    _watts_range = (0, math.inf)
    _percent_range = (0, _FULL // 10)

    def window_w(self) -> Window | None:
        return self._window_w(_REVERT_WATTS, _REVERT_PERCENT) if self.remaining_s() else super().window_w()

    def revert(self) -> None:
        pass
