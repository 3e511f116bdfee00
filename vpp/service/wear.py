"""What a battery's use cost between two of its readings."""

import numpy as np

from vpp.fleet import Aging
from vpp_drivers.messages import BatteryReading

_COUNTER_SLACK_KWH = 1.0  # the coarsest step of an energy counter


def aging_between(
    before: BatteryReading, after: BatteryReading, hours: float, gap: bool, curve: Aging, rated_kw: float
) -> float | None:
    """Energy comes from the counters where they are sound. Power is never integrated across a gap: that gives None."""
    powers_kw = np.abs([[before.battery_kw, after.battery_kw]])
    counted_kwh = _counted_kwh(before, after)
    if counted_kwh is None or counted_kwh > 2 * rated_kw * hours + _COUNTER_SLACK_KWH:
        return None if gap else hours * float(curve.hourly_cost(powers_kw).mean())
    # A coarse counter moves in jumps, so the rate that it implies is held to what was measured.
    highest_kw = rated_kw if gap or not powers_kw.any() else powers_kw.max()
    return counted_kwh * float(curve.mean_cost_per_kwh(np.array([min(counted_kwh / hours, highest_kw)]))[0])


def _counted_kwh(before: BatteryReading, after: BatteryReading) -> float | None:
    total_kwh = 0.0
    for earlier, later in ((before.charged_kwh, after.charged_kwh), (before.discharged_kwh, after.discharged_kwh)):
        if earlier is None or later is None or later < earlier:
            return None
        total_kwh += later - earlier
    return total_kwh
