"""Kostal Plenticore: a setpoint that lasts as long as any control register is rewritten, and has no release."""

import math

from vpp_drivers.simulator.inverter import SimulatedInverter, Window, exactly
from vpp_drivers.simulator.registers import F32, READ_HOLDING, S16, U16, WRITE_MANY, RegisterBank, between
from vpp_drivers.simulator.response import Response

_HIGH_WORD_FIRST, _SETPOINT, _CHARGE_LIMIT, _DISCHARGE_LIMIT, _MANAGEMENT = 5, 1034, 1038, 1040, 1080
_BY_MODBUS = 2


class Kostal(SimulatedInverter):
    typical = Response(delay_s=1, ramp_s=3, meter_lag_s=1, soc_step=0.01, taper=True)
    unit = 71
    functions = (READ_HOLDING, WRITE_MANY)

    def lay_out(self, registers: RegisterBank) -> None:
        sensor = self.sensor
        registers.low_first = lambda _: not registers[_HIGH_WORD_FIRST]
        registers.constant(_HIGH_WORD_FIRST, U16, 0)
        registers.reading(210, F32, lambda: 100 * sensor.soc)
        registers.reading(252, F32, lambda: self.meter.grid_w)
        registers.reading(514, U16, lambda: 100 * sensor.soc)
        registers.reading(582, S16, lambda: sensor.power_w)
        registers.control(_SETPOINT, F32, 0)
        registers.control(_CHARGE_LIMIT, F32, self.max_charge_w, between(0, math.inf))
        registers.control(_DISCHARGE_LIMIT, F32, self.max_discharge_w, between(0, math.inf))
        registers.constant(1068, F32, self.capacity_wh)
        registers.constant(1076, F32, self.max_charge_w)
        registers.constant(1078, F32, self.max_discharge_w)
        registers.constant(_MANAGEMENT, U16, _BY_MODBUS)
        self.restarts_timer = (_SETPOINT, _CHARGE_LIMIT, _DISCHARGE_LIMIT)
        self._has_setpoint = False

    def window_w(self) -> Window | None:
        registers = self.registers
        if registers[_MANAGEMENT] != _BY_MODBUS:
            return None
        low_w, high_w = -registers[_CHARGE_LIMIT], registers[_DISCHARGE_LIMIT]
        if self._has_setpoint:
            return exactly(min(max(registers[_SETPOINT], low_w), high_w))
        return self.narrower((low_w, high_w))

    @property
    def timer_s(self) -> float:
        return self.installation.timeout_s

    def written(self, addresses: range) -> None:
        super().written(addresses)
        self._has_setpoint |= _SETPOINT in addresses

    def reset(self) -> None:
        super().reset()
        self._has_setpoint = False
