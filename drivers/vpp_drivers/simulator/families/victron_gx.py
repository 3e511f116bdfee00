"""Victron GX on MQTT: readings that flow while a keepalive lasts, and a setpoint for the grid that never reverts."""

import json
import math

from vpp_drivers.simulator.inverter import SimulatedInverter, Window
from vpp_drivers.simulator.registers import RegisterBank
from vpp_drivers.simulator.response import Response

_SETPOINT = "hub4/0/Overrides/Setpoint"
_KEEPALIVE_S = 60

Notes = dict[str, float | str | None]  # values to publish, by path


class VictronGx(SimulatedInverter):
    """A single-phase system. Paths are what follows the portal id in a topic."""

    typical = Response(delay_s=1, ramp_s=8, meter_lag_s=1, soc_step=0.005, taper=True)
    hybrid = False

    def lay_out(self, registers: RegisterBank) -> None:
        self._grid_setpoint_w: float | None = None
        self._alive_until = -math.inf
        self._published: Notes = {}

    def window_w(self) -> Window | None:
        return None if self._grid_setpoint_w is None else self.holding_grid_at(self._grid_setpoint_w)

    def reset(self) -> None:
        self._grid_setpoint_w = None

    def forget_keepalive(self) -> None:
        self._alive_until = -math.inf

    def changes(self) -> Notes:
        if self.home.time >= self._alive_until:
            return {}
        values, published = self._values(), self._published
        self._published = values
        return {path: value for path, value in values.items() if path not in published or published[path] != value}

    def read(self, path: str, payload: bytes) -> Notes:
        """The answer to a request, which may name a whole branch."""
        values = self._values()
        if path != "keepalive":
            return {name: value for name, value in values.items() if f"{name}/".startswith(f"{path}/")}
        self._alive_until = self.home.time + _KEEPALIVE_S
        options = _field(payload, "keepalive-options")
        if isinstance(options, list) and "suppress-republish" in options:
            return {}
        self._published = values
        return values | {"full_publish_completed": int(self.home.time)}

    def write(self, path: str, payload: bytes) -> None:
        """What it does not understand, it ignores."""
        value = _field(payload, "value")
        if path == _SETPOINT and (value is None or (isinstance(value, int | float) and abs(value) < 2**31)):
            self._grid_setpoint_w = value

    def _values(self) -> Notes:
        return {
            "system/0/Dc/Battery/Soc": round(100 * self.sensor.soc, 2),
            "system/0/Dc/Battery/Power": round(-self.sensor.power_w),
            "system/0/Ac/Grid/L1/Power": round(self.meter.grid_w),
            "system/0/Ac/Grid/L2/Power": None,
            "system/0/Ac/Grid/L3/Power": None,
            _SETPOINT: self._grid_setpoint_w,
        }


def _field(payload: bytes, key: str) -> object:
    """NaN stands for a field that is not there, because null has a meaning."""
    try:
        return json.loads(payload)[key]
    except (ValueError, KeyError, TypeError, RecursionError):
        return math.nan
