"""Fronius GEN24: SunSpec model 124, which is forced by a window in percent."""

from vpp_drivers.simulator.inverter import SimulatedInverter, Window
from vpp_drivers.simulator.registers import S16, U16, U32, RegisterBank, between, one_of
from vpp_drivers.simulator.response import Response
from vpp_drivers.simulator.sunspec import Chain

_MODE, _RESERVE, _OUT_RATE, _IN_RATE, _TIMER, _GRID_CHARGING = 5, 7, 12, 13, 15, 17
_LIMIT_CHARGE, _LIMIT_DISCHARGE = 1, 2
_FULL = 10_000  # 100 % at a scale factor of -2
_EMPTY, _DISCHARGING, _CHARGING, _CHARGED, _HOLDING = 2, 3, 4, 5, 6


class Fronius(SimulatedInverter):
    typical = Response(delay_s=1, ramp_s=2, meter_lag_s=1, soc_step=0.001, taper=True)
    manufacturer = "Fronius"
    shows_meter = False

    def lay_out(self, registers: RegisterBank) -> None:
        chain = Chain(registers, self.installation.base)
        chain.common(self.manufacturer, "Simulated GEN24")
        chain.inverter(lambda: self.sensor.power_w + self.shown_pv_w(), self.floats)
        nameplate = chain.model(120, 26)
        ratings = {3: self.rating_w, 19: self.capacity_wh, 23: self.max_charge_w, 25: self.max_discharge_w}
        for offset, value in ratings.items():
            chain.fixed({nameplate + offset: value}, nameplate + offset + 1)
        for model, length in ((121, 30), (122, 44), (123, 24)):
            chain.model(model, length)
        self._lay_out_modules(chain, registers)

        start = self._start = chain.model(124, 24)
        chain.fixed({start + 2: self.rating_w}, start + 18)
        registers.control(start + _MODE, U16, 0, between(0, 3))
        registers.setting(start + _RESERVE, U16, _FULL * self.battery.min_soc, between(0, _FULL))
        registers.reading(start + 8, U16, lambda: _FULL * self.sensor.soc)
        registers.reading(start + 11, U16, self._charge_state)
        registers.control(start + _OUT_RATE, S16, _FULL, between(-_FULL, _FULL))
        registers.control(start + _IN_RATE, S16, _FULL, between(-_FULL, _FULL))
        registers.setting(start + _TIMER, U16, 0)
        registers.setting(start + _GRID_CHARGING, U16, 0, one_of(0, 1))
        for scale in (21, 22, 25):
            registers.constant(start + scale, S16, -2)
        self.restarts_timer = [start + offset for offset in (_MODE, _OUT_RATE, _IN_RATE)]

    def window_w(self) -> Window | None:
        if not (mode := int(self._point(_MODE))):
            return None
        low_w = -self.rating_w * (self._point(_IN_RATE) / _FULL if mode & _LIMIT_CHARGE else 1)
        high_w = self.rating_w * (self._point(_OUT_RATE) / _FULL if mode & _LIMIT_DISCHARGE else 1)
        if low_w > high_w:
            return None
        return (low_w, high_w) if self._point(_GRID_CHARGING) else self.from_pv_alone((low_w, high_w))

    @property
    def min_soc(self) -> float:
        return self._point(_RESERVE) / _FULL

    @property
    def timer_s(self) -> float:
        return self._point(_TIMER)

    def revert(self) -> None:
        self.registers[self._start + _MODE] = 0

    def _point(self, offset: int) -> float:
        return self.registers[self._start + offset]

    def _lay_out_modules(self, chain: Chain, registers: RegisterBank) -> None:
        sensor, start = self.sensor, chain.model(160, 88)
        modules = {
            "MPPT 1": (lambda: self.shown_pv_w() / 2, lambda: 0.0),
            "MPPT 2": (lambda: self.shown_pv_w() / 2, lambda: 0.0),
            "StCha 3": (lambda: sensor.charge_w, lambda: 10_000 * sensor.charged_kwh),
            "StDisCha 4": (lambda: sensor.discharge_w, lambda: 10_000 * sensor.discharged_kwh),
        }
        registers.constant(start + 5, S16, -1)
        registers.constant(start + 8, U16, len(modules))
        powers = {}
        for index, (name, (power_w, energy)) in enumerate(modules.items()):
            module = start + 10 + 20 * index
            registers.constant(module, U16, index + 1)
            chain.text(module + 1, name, 8)
            powers[module + 11] = power_w
            registers.reading(module + 12, U32, energy)
        chain.scaled(U16, powers, start + 4)

    def _charge_state(self) -> int:
        if round(self.sensor.power_w):
            return _DISCHARGING if self.sensor.power_w > 0 else _CHARGING
        return {0: _EMPTY, 100: _CHARGED}.get(round(100 * self.sensor.soc), _HOLDING)


class FroniusFloat(Fronius):
    """The same with models 113 and 213, which moves model 124 up by ten registers."""

    floats = True
