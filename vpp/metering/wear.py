"""Works out what a battery's use cost between two of its readings."""

import numpy as np

from vpp.metering.batch import BatteryValues, SiteValues
from vpp.metering.counters import Gauges, Passed, passed_between
from vpp.metering.gate import Admitted
from vpp.model.aging import Aging
from vpp.model.fleet import Fleet
from vpp.model.rows import RowState, per_battery


def aging_cost(aging: Aging, before: Gauges, after: Gauges, passed: Passed) -> np.ndarray:
    """Returns the cost of the energy that passed, or NaN where that is not known.

    A coarse counter moves in jumps, so the rate is the measured power. Only across a gap is it the counter's own.
    """
    throughput_kwh = passed.kwh.sum(axis=0)
    hours = (after.time - before.time) / 3600
    implied_kw = throughput_kwh / np.where(hours > 0, hours, np.nan)
    rate_kw = np.where(passed.gap, implied_kw, (np.abs(before.power_kw) + np.abs(after.power_kw)) / 2)
    return throughput_kwh * aging.mean_cost_per_kwh(rate_kw)


class WearMeter(RowState):
    """Prices every reading as it is admitted, for the records."""

    _uncounted_kwh: np.ndarray = per_battery(0.0, 2)

    def __init__(self, fleet: Fleet, stale_after_s: float) -> None:
        super().__init__(fleet)
        self._stale_after_s = stale_after_s
        self.total_cost = 0.0  # of the whole fleet, since the start

    def costs(self, admitted: Admitted) -> np.ndarray:
        """Returns the cost of each battery of the batch since its last reading. That of a first reading is zero."""
        batch, batteries = admitted.batch, self.fleet.batteries
        rows, reading = batch.battery, batch.reading_of_battery
        before = _gauges(admitted.last_time[reading], BatteryValues(*admitted.last_batteries))
        after = _gauges(SiteValues(*batch.sites).time[reading], BatteryValues(*batch.batteries))
        largest_kw = 2 * batteries.rated_kw[rows]
        passed = passed_between(before, after, self._uncounted_kwh[:, rows], largest_kw, self._stale_after_s)
        self._uncounted_kwh[:, rows] = passed.uncounted_kwh
        aging = batteries.aging if len(rows) == len(batteries) else batteries.aging[rows]
        costs = np.where(after.time > before.time, aging_cost(aging, before, after, passed), 0.0)
        self.total_cost += float(np.nansum(costs))
        return costs


def _gauges(time: np.ndarray, values: BatteryValues) -> Gauges:
    return Gauges(time, values.battery_kw, np.array([values.discharged_kwh, values.charged_kwh]))
