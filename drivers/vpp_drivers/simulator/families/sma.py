"""SMA Sunny Boy Storage: a write-only setpoint (method A) or a set of limits (method B), both of which time out."""

from vpp_drivers.simulator.inverter import SimulatedInverter, Window, exactly
from vpp_drivers.simulator.registers import READ_HOLDING, S32, U32, WRITE_MANY, RegisterBank, one_of
from vpp_drivers.simulator.response import Response

_SETPOINT, _EXTERNAL, _MODE, _FALLBACK, _TIMEOUT = 40149, 40151, 40236, 41193, 41195
_MIN_CHARGE, _MAX_CHARGE, _MIN_DISCHARGE, _MAX_DISCHARGE, _GRID_TARGET = 40793, 40795, 40797, 40799, 40801
_ON, _OFF = 802, 803
_DEFAULT, _CHARGE, _DISCHARGE = 2424, 2289, 2290
_KEEP, _FALL_BACK = 2506, 2507


class Sma(SimulatedInverter):
    typical = Response(delay_s=2, ramp_s=4, meter_lag_s=8, soc_step=0.01, taper=True)
    unit = 3
    functions = (READ_HOLDING, WRITE_MANY)
    hybrid = False

    def lay_out(self, registers: RegisterBank) -> None:
        sensor, meter = self.sensor, self.meter
        registers.reading(30775, S32, lambda: sensor.power_w)
        registers.reading(30845, U32, lambda: 100 * sensor.soc)
        registers.reading(30865, S32, lambda: max(meter.grid_w, 0))
        registers.reading(30867, S32, lambda: max(-meter.grid_w, 0))
        registers.reading(31393, U32, lambda: sensor.charge_w)
        registers.reading(31395, U32, lambda: sensor.discharge_w)
        registers.control(_SETPOINT, S32, 0).read_by = ()
        registers.control(_EXTERNAL, U32, _OFF, one_of(_ON, _OFF)).read_by = ()
        registers.control(_MODE, U32, _DEFAULT, one_of(_DEFAULT, _CHARGE, _DISCHARGE)).read_by = ()
        registers.control(_MIN_CHARGE, U32, 0)
        registers.control(_MAX_CHARGE, U32, self.max_charge_w)
        registers.control(_MIN_DISCHARGE, U32, 0)
        registers.control(_MAX_DISCHARGE, U32, self.max_discharge_w)
        registers.control(_GRID_TARGET, S32, 0)  # without effect, because its sign is not known
        registers.setting(_FALLBACK, U32, _FALL_BACK, one_of(_KEEP, _FALL_BACK))
        registers.setting(_TIMEOUT, U32, self.installation.timeout_s)
        self.restarts_timer = (_SETPOINT, _EXTERNAL, _MODE, *range(_MIN_CHARGE, _GRID_TARGET + 1))

    def window_w(self) -> Window | None:
        registers = self.registers
        if registers[_EXTERNAL] == _ON:
            return exactly(registers[_SETPOINT])
        low_w, high_w = -registers[_MAX_CHARGE], registers[_MAX_DISCHARGE]
        if registers[_MODE] == _CHARGE:
            return low_w, max(-registers[_MIN_CHARGE], low_w)
        if registers[_MODE] == _DISCHARGE:
            return min(registers[_MIN_DISCHARGE], high_w), high_w
        return self.narrower((low_w, high_w))

    @property
    def timer_s(self) -> float:
        return self.registers[_TIMEOUT] if self.registers[_FALLBACK] == _FALL_BACK else 0
