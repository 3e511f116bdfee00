"""What a battery's use cost between two of its readings."""

from vpp.metering.counters import COUNTER_STEP_KWH
from vpp.model.aging import Aging
from vpp_drivers.messages import BatteryReading


class WearMeter:
    """Energy comes from a battery's counters where they are sound, and else from its power."""

    def __init__(self, curve: Aging, rated_kw: float) -> None:
        self._hourly_cost = curve.hourly_cost_of(0)
        self._rated_kw = rated_kw
        # What the power says has passed since the counters last moved.
        self._uncounted_kwh = 0.0
        self._uncounted_cost = 0.0

    def between(self, before: BatteryReading, after: BatteryReading, hours: float, gap: bool) -> float | None:
        """Power is never integrated across a gap: with no counters, that gives None."""
        powers_kw = abs(before.battery_kw), abs(after.battery_kw)
        by_power = None if gap else hours * sum(map(self._hourly_cost, powers_kw)) / 2
        counted_kwh, stuck = _counted_kwh(before, after), self._uncounted_kwh > COUNTER_STEP_KWH
        if counted_kwh != 0:
            self._uncounted_kwh = self._uncounted_cost = 0.0
        if counted_kwh is None or stuck or counted_kwh > 2 * self._rated_kw * hours + COUNTER_STEP_KWH:
            return by_power
        if counted_kwh == 0:
            self._uncounted_kwh += 0.0 if gap else hours * sum(powers_kw) / 2
            self._uncounted_cost += by_power or 0.0
            return self._uncounted_cost if self._uncounted_kwh > COUNTER_STEP_KWH else 0.0
        # A coarse counter moves in jumps, so the rate that it implies is held to what was measured.
        bounds_kw = (0, self._rated_kw) if gap or not any(powers_kw) else sorted(powers_kw)
        rate_kw = max(min(max(counted_kwh / hours, bounds_kw[0]), bounds_kw[1]), 1e-9)
        return counted_kwh * self._hourly_cost(rate_kw) / rate_kw


def _counted_kwh(before: BatteryReading, after: BatteryReading) -> float | None:
    """None where a counter is absent or was reset, or both still read zero, as unused ones do."""
    total_kwh = 0.0
    for earlier, later in ((before.charged_kwh, after.charged_kwh), (before.discharged_kwh, after.discharged_kwh)):
        if earlier is None or later is None or later < earlier:
            return None
        total_kwh += later - earlier
    return total_kwh if after.charged_kwh or after.discharged_kwh else None
