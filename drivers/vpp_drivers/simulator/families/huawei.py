"""Huawei SUN2000 with LUNA2000: a forced charge or discharge that ends after some minutes, or at a state of charge."""

from vpp_drivers.simulator.inverter import SimulatedInverter, Window, exactly
from vpp_drivers.simulator.registers import S32, U16, U32, RegisterBank, between, one_of
from vpp_drivers.simulator.response import Response

_CHARGE_LIMIT, _DISCHARGE_LIMIT, _MINUTES, _GRID_CHARGING = 47075, 47077, 47083, 47087
_COMMAND, _TARGET_SOC, _ENDS_BY, _CHARGE_POWER, _DISCHARGE_POWER = 47100, 47101, 47246, 47247, 47249
_STOP, _CHARGE, _DISCHARGE = 0, 1, 2
_TIME, _SOC = 0, 1


class Huawei(SimulatedInverter):
    typical = Response(delay_s=3, ramp_s=5, meter_lag_s=5, soc_step=0.01, taper=True)
    one_connection = True

    def lay_out(self, registers: RegisterBank) -> None:
        registers.constant(37046, U32, self.max_charge_w)
        registers.constant(37048, U32, self.max_discharge_w)
        registers.reading(37113, S32, lambda: -self.meter.grid_w)
        registers.constant(37758, U32, self.capacity_wh)
        registers.reading(37760, U16, lambda: 1000 * self.sensor.soc)
        registers.reading(37765, S32, lambda: -self.sensor.power_w)
        for limit, power, rating_w in (
            (_CHARGE_LIMIT, _CHARGE_POWER, round(self.max_charge_w)),
            (_DISCHARGE_LIMIT, _DISCHARGE_POWER, round(self.max_discharge_w)),
        ):
            registers.setting(limit, U32, rating_w, between(0, rating_w))
            registers.control(power, U32, 0, between(0, rating_w))
        registers.setting(_GRID_CHARGING, U16, 0, one_of(0, 1))
        registers.control(_MINUTES, U16, 60, between(1, 1440))
        registers.control(_COMMAND, U16, _STOP, one_of(_STOP, _CHARGE, _DISCHARGE))
        registers.control(_TARGET_SOC, U16, 500, between(0, 1000))
        registers.control(_ENDS_BY, U16, _TIME, one_of(_TIME, _SOC))
        self.restarts_timer = (_COMMAND,)

    def window_w(self) -> Window | None:
        registers = self.registers
        if registers[_COMMAND] == _STOP:
            return None
        if registers[_COMMAND] == _DISCHARGE:
            return exactly(registers[_DISCHARGE_POWER])
        window = exactly(-registers[_CHARGE_POWER])
        return window if registers[_GRID_CHARGING] else self.from_pv_alone(window)

    def limits_w(self) -> Window:
        return -self.registers[_CHARGE_LIMIT], self.registers[_DISCHARGE_LIMIT]

    @property
    def timer_s(self) -> float:
        return 60 * self.registers[_MINUTES] if self.registers[_ENDS_BY] == _TIME else 0

    @property
    def deadline(self) -> float:
        registers = self.registers
        above = 1000 * self.battery.soc >= registers[_TARGET_SOC]
        reached = registers[_ENDS_BY] == _SOC and registers[_COMMAND] == (_CHARGE if above else _DISCHARGE)
        return self.home.time if reached else super().deadline

    def revert(self) -> None:
        self.registers[_COMMAND] = _STOP
