"""How a device falls short of the ideal: it acts late, ramps and tapers, and its readings are old and coarse."""

from collections import deque
from dataclasses import dataclass

from vpp_drivers.simulator.home import Battery, Home

_TAPER_SOC = 0.1  # the distance from full or empty at which the power limit starts to fall
_TRICKLE = 0.1  # the share of the rating that is left at the end, without which a battery would never fill


@dataclass(frozen=True)
class Response:
    delay_s: float = 0.0
    ramp_s: float = 0.0  # from zero to the rating
    meter_lag_s: float = 0.0
    soc_step: float = 0.0
    taper: bool = False


IDEAL = Response()


class Converter:
    """Turns the power that is wanted of a battery into the power that it gives."""

    def __init__(self, battery: Battery, response: Response) -> None:
        self._battery = battery
        self.response = response
        self._due: deque[tuple[float, float]] = deque()
        self._time: float | None = None
        self._target_kw = self._power_kw = 0.0

    def deliver(self, wanted_kw: float, now: float) -> float:
        if self.response.taper:
            wanted_kw = self._tapered(wanted_kw)
        if self._time is None:  # a home has been running since before the simulation
            self._target_kw = self._power_kw = wanted_kw
        self._due.append((now + self.response.delay_s, wanted_kw))
        while self._due and (self._due[0][0] <= now or not self.response.delay_s):
            time, target_kw = self._due.popleft()
            self._ramp_until(time)
            self._target_kw = target_kw
        self._ramp_until(now)
        return self._power_kw

    def _ramp_until(self, time: float) -> None:
        elapsed_s, self._time = 0.0 if self._time is None else max(time - self._time, 0), time
        if self.response.ramp_s:
            reach_kw = self._battery.rating_kw * elapsed_s / self.response.ramp_s
            self._power_kw = min(max(self._target_kw, self._power_kw - reach_kw), self._power_kw + reach_kw)
        else:
            self._power_kw = self._target_kw

    def _tapered(self, power_kw: float) -> float:
        battery = self._battery
        charge, discharge = (max(room / _TAPER_SOC, _TRICKLE) for room in (1 - battery.soc, battery.soc))
        return min(max(power_kw, -charge * battery.max_charge_kw), discharge * battery.max_discharge_kw)


class MeterSensor:
    """What the grid meter shows. Import is positive."""

    def __init__(self, home: Home, lag_s: float) -> None:
        self._home = home
        self.lag_s = lag_s
        self._due: deque[tuple[float, float, float, float]] = deque()
        self._started = False
        self.grid_kw = self.imported_kwh = self.exported_kwh = 0.0

    @property
    def grid_w(self) -> float:
        return 1000 * self.grid_kw

    def sample(self) -> None:
        home = self._home
        due = home.time + (self.lag_s if self._started else 0)
        self._due.append((due, home.grid_kw, home.imported_kwh, home.exported_kwh))
        self._started = True
        while self._due and self._due[0][0] <= home.time:
            _, self.grid_kw, self.imported_kwh, self.exported_kwh = self._due.popleft()


class BatterySensor:
    """What an inverter shows of its battery. Discharge is positive."""

    def __init__(self, battery: Battery, home: Home, soc_step: float) -> None:
        self._battery = battery
        self._home = home
        self._soc_step = soc_step
        self.sample()

    @property
    def power_w(self) -> float:
        return 1000 * self.power_kw

    @property
    def charge_w(self) -> float:
        return max(-self.power_w, 0)

    @property
    def discharge_w(self) -> float:
        return max(self.power_w, 0)

    def sample(self) -> None:
        battery, step = self._battery, self._soc_step
        self.soc: float = min(step * round(battery.soc / step), 1.0) if step else battery.soc
        self.power_kw: float = battery.power_kw
        self.charged_kwh: float = battery.charged_kwh
        self.discharged_kwh: float = battery.discharged_kwh
        self.pv_kw: float = self._home.made_pv_kw
