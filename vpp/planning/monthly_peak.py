"""Finds the peak that pays for itself over the rest of the month, though one horizon alone could not pay for it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from vpp.planning.isolation.apart import apart
from vpp.planning.plan import Plan
from vpp.planning.problem import Problem


def with_peak_granted(problem: Problem, planned: Callable[[Problem], Plan]) -> Problem:
    """Plans a usual day, which bears its share of the charge. The real one then has that day's peak for nothing.

    The usual day has no market, event or bid, since those may not come again. If the month turns within the
    horizon, it is a day of the new month.
    """
    if (peak := problem.peak) is None or (usual := peak.usual) is None:
        return problem
    if not len(sites := np.flatnonzero((peak.price_per_kw > 0) & problem.fleet.sites.in_service)):
        return problem
    own = replace(peak[sites], so_far_kw=peak.paid_kw[sites, -1], usual=None, turn=None)
    day = planned(
        replace(
            apart(problem, sites),
            tariff_import_price=usual.import_price,
            tariff_export_price=usual.export_price,
            peak=replace(own, price_per_kw=own.price_per_kw / usual.repeats),
            energy_price=None,
            supplied=None,
            keeping=(),
        )
    )
    granted_kw = np.zeros(len(peak.price_per_kw))
    granted_kw[sites] = own.level_kw(day.outcome.grid_kw)[:, 0] * day.problem.fleet.sites.in_service
    return replace(problem, peak=replace(peak, granted_kw=granted_kw))
