"""Victron GX on Modbus: a setpoint for the grid, which never reverts, or direct control of the inverter, which does."""

from functools import partial

from vpp_drivers.simulator.inverter import SimulatedInverter, Window, exactly
from vpp_drivers.simulator.registers import (
    READ_HOLDING,
    READ_INPUT,
    S16,
    S32,
    U16,
    WRITE_MANY,
    WRITE_ONE,
    RegisterBank,
    between,
)
from vpp_drivers.simulator.response import Response

_STORED_SETPOINT, _SETPOINT, _MIN_SOC, _ESS_MODE, _DYNAMIC_ESS = 2700, 2716, 2901, 2902, 5400
_EXTERNAL = 3
_INVERTER_UNIT = 227
_PHASE_SETPOINTS = (37, 40, 41)
_DIRECT_CONTROL_LAPSE_S = 60


class Victron(SimulatedInverter):
    typical = Response(delay_s=1, ramp_s=8, meter_lag_s=1, soc_step=0.01, taper=True)
    unit = 100
    functions = (READ_HOLDING, READ_INPUT, WRITE_ONE, WRITE_MANY)
    hybrid = False

    def lay_out(self, registers: RegisterBank) -> None:
        for phase in range(3):
            registers.reading(820 + phase, S16, partial(self._phase_w, phase))
        registers.reading(842, S16, lambda: -self.sensor.power_w)
        registers.reading(843, U16, lambda: 100 * self.sensor.soc)
        registers.setting(_STORED_SETPOINT, S16, 0)
        registers.control(_SETPOINT, S32, 0)
        registers.setting(_MIN_SOC, U16, 1000 * self.battery.min_soc, between(0, 1000))
        registers.setting(_ESS_MODE, U16, 1, between(1, _EXTERNAL))
        registers.setting(_DYNAMIC_ESS, U16, 0)
        self._inverter = self.other_units[_INVERTER_UNIT] = RegisterBank(self.functions)
        for address in _PHASE_SETPOINTS:
            self._inverter.control(address, S16, 0)
        self.restarts_timer = _PHASE_SETPOINTS

    def window_w(self) -> Window | None:
        registers = self.registers
        if registers[_ESS_MODE] == _EXTERNAL:
            return exactly(-sum(self._inverter[address] for address in _PHASE_SETPOINTS))
        grid_w = (0 if registers[_DYNAMIC_ESS] else registers[_SETPOINT]) or registers[_STORED_SETPOINT]
        return self.holding_grid_at(grid_w) if grid_w else None

    @property
    def min_soc(self) -> float:
        return self.registers[_MIN_SOC] / 1000

    @property
    def timer_s(self) -> float:
        return _DIRECT_CONTROL_LAPSE_S

    def revert(self) -> None:
        self._inverter.reset()

    def _phase_w(self, phase: int) -> int:
        """Thirds in whole watts that add up to the total."""
        return (round(self.meter.grid_w) + phase) // 3
