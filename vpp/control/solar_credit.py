"""Turns the count of each site's unsold PV into the power that it may export, if it may export only solar energy."""

from typing import NamedTuple

import numpy as np

from vpp.metering.counts import made_pv_kw
from vpp.model.absent import or_zero
from vpp.model.readings import Readings
from vpp.model.timing import Timing
from vpp.planning.portfolio import Portfolio
from vpp.planning.running_terms import local_days

_KEPT_BACK_KWH = 0.02  # for a load that stops between two steps
_SLOWEST_ANSWER_S = 12.0


class UnsoldPv(NamedTuple):
    """What `MeterCounts` has counted up to the present step."""

    kwh: np.ndarray | float = 0.0  # [site]: PV made less energy exported, since local midnight
    late_s: float = 0.0  # how long a new power runs before the count sees it


def sellable_kw(portfolio: Portfolio, timing: Timing, readings: Readings, unsold: UnsoldPv) -> np.ndarray | None:
    """[site]: what it may export beyond its PV for as long as a command lasts. It is None if no site is bound.

    The credit ends at local midnight, so a command that may still be in force then has none.
    """
    fleet, now = portfolio.fleet, readings.time
    if not fleet.sites.export_only_solar.any():
        return None
    spending_kw = or_zero(np.maximum(-readings.grid_kw - made_pv_kw(fleet, readings), 0))
    credit_kwh = unsold.kwh - spending_kw * unsold.late_s / 3600
    surely_ended = now + timing.command_lifetime_s + _SLOWEST_ANSWER_S
    if np.ptp(local_days(np.array([now, surely_ended]), portfolio.zone)):
        credit_kwh = np.minimum(credit_kwh, 0)
    power_kw = (credit_kwh - _KEPT_BACK_KWH) * 3600 / max(timing.command_lifetime_s, timing.period_s)
    return np.where(fleet.sites.export_only_solar, power_kw, np.inf)
