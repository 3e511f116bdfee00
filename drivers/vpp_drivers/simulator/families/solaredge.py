"""SolarEdge StorEdge: a SunSpec chain that includes the meter, and storage registers with the low word first."""

import math

from vpp_drivers.simulator.inverter import SimulatedInverter, Window, exactly
from vpp_drivers.simulator.registers import F32, U16, U32, RegisterBank, between, one_of
from vpp_drivers.simulator.response import Response
from vpp_drivers.simulator.sunspec import Chain

_CONTROL, _AC_CHARGING, _AFTER_TIMEOUT, _TIMEOUT = 0xE004, 0xE005, 0xE00A, 0xE00B
_COMMAND, _CHARGE_LIMIT, _DISCHARGE_LIMIT = 0xE00D, 0xE00E, 0xE010
_DISABLED, _OWN_CONTROL, _REMOTE = 0, 1, 4
_OFF, _CLIPPED_PV, _PV, _PV_AND_GRID, _EXPORT, _COVER_LOAD, _SELF_CONSUMPTION = _COMMANDS = 0, 1, 2, 3, 4, 5, 7


class SolarEdge(SimulatedInverter):
    typical = Response(delay_s=2, ramp_s=5, meter_lag_s=1, soc_step=0.001, taper=True)
    manufacturer = "SolarEdge"
    one_connection = True

    def lay_out(self, registers: RegisterBank) -> None:
        chain, sensor = Chain(registers, self.installation.base), self.sensor
        chain.common(self.manufacturer, "Simulated StorEdge")
        chain.inverter(lambda: sensor.power_w + self.shown_pv_w())
        chain.common(self.manufacturer, "Simulated meter")
        chain.meter(self.meter, import_sign=-1)

        registers.low_first = lambda address: address >= _CONTROL
        registers.setting(_CONTROL, U16, _OWN_CONTROL, between(0, 4))
        registers.setting(_AC_CHARGING, U16, 0, between(0, 3))
        registers.setting(_AFTER_TIMEOUT, U16, _CLIPPED_PV, one_of(*_COMMANDS))
        registers.setting(_TIMEOUT, U32, 3600, between(0, 86_400))
        registers.control(_COMMAND, U16, _SELF_CONSUMPTION, one_of(*_COMMANDS))
        registers.control(_CHARGE_LIMIT, F32, self.max_charge_w, between(0, math.inf))
        registers.control(_DISCHARGE_LIMIT, F32, self.max_discharge_w, between(0, math.inf))
        registers.constant(0xE142, F32, self.capacity_wh)
        registers.constant(0xE144, F32, self.max_charge_w)
        registers.constant(0xE146, F32, self.max_discharge_w)
        registers.reading(0xE174, F32, lambda: -sensor.power_w)
        registers.reading(0xE184, F32, lambda: 100 * sensor.soc)
        self.restarts_timer = (_COMMAND,)

    def window_w(self) -> Window | None:
        registers = self.registers
        if registers[_CONTROL] != _REMOTE:
            return exactly(0) if registers[_CONTROL] == _DISABLED else None
        low_w, high_w = -registers[_CHARGE_LIMIT], registers[_DISCHARGE_LIMIT]
        windows: dict[float, Window | None] = {
            _PV: (low_w, 0),
            _PV_AND_GRID: exactly(low_w) if registers[_AC_CHARGING] else self.from_pv_alone(exactly(low_w)),
            _EXPORT: exactly(high_w),
            _COVER_LOAD: (0, high_w),
            _SELF_CONSUMPTION: self.narrower((low_w, high_w)),
        }
        return windows.get(registers[_COMMAND], exactly(0))

    @property
    def timer_s(self) -> float:
        return self.registers[_TIMEOUT]

    def revert(self) -> None:
        self.reset()
        self.registers[_COMMAND] = self.registers[_AFTER_TIMEOUT]
