"""Checks outside values against the fleet's ratings and the service's clock."""

from collections.abc import Iterator

import numpy as np

from vpp.metering.batch import Batch, BatteryValues, LoadValues, SiteValues
from vpp.model.fault import Fault

CLOCK_AHEAD_S = 30.0
_LONGEST_NEED_H = 7 * 24


def refusals(batch: Batch, last_time: np.ndarray, stale_after_s: float) -> dict[int, Fault]:
    """Returns the first fault of each reading that has one, by its place in the batch.

    `last_time` is that of each site's last good reading, or NaN.
    """
    found: dict[int, Fault] = {}
    for kind, checks in (
        ("malformed_reading", _beyond_ratings(batch)),
        ("stale_reading", _untimely(batch, last_time, stale_after_s)),
    ):
        for reading, detail in checks:
            found.setdefault(reading, Fault(kind, batch.fleet.sites.id[batch.site[reading]], detail))
    return found


def too_large(name: str, kw: float) -> str:
    """Returns the reason for refusing a flow that is beyond `Fleet.largest_flow_kw`."""
    return f"{name} is {kw:g}, too much for this site; is it in watts?"


def _beyond_ratings(batch: Batch) -> Iterator[tuple[int, str]]:
    fleet, sites, batteries = batch.fleet, SiteValues(*batch.sites), BatteryValues(*batch.batteries)
    rated_kw = fleet.batteries.rated_kw[batch.battery]
    for name, kw in (("battery_kw", batteries.battery_kw), ("base_kw", batteries.base_kw)):
        for n in _rows(np.abs(kw) > 3 * rated_kw + 5):
            reading = int(batch.site.searchsorted(fleet.batteries.site[batch.battery[n]]))
            yield reading, f"{name} is {kw[n]:g} for a battery of {rated_kw[n]:g} kW; is it in watts?"
    largest_kw = fleet.largest_flow_kw[batch.site]
    for name, kw in (("grid_kw", sites.grid_kw), ("pv_kw", sites.pv_kw)):
        yield from ((n, too_large(name, kw[n])) for n in _rows(np.abs(kw) > largest_kw))
    if len(batch.load):
        yield from _beyond_loads(batch)


def _beyond_loads(batch: Batch) -> Iterator[tuple[int, str]]:
    loads, max_kw, reading = LoadValues(*batch.loads), batch.fleet.loads.max_kw[batch.load], batch.reading_of_load
    for name, values, most, unit in (
        ("kw", loads.kw, 10 * max_kw + 20, "watts"),
        ("needed_kwh", loads.needed_kwh, _LONGEST_NEED_H * max_kw, "watt-hours"),
    ):
        for n in _rows(values > most):
            yield int(reading[n]), f"{name} is {values[n]:g} for a load of {max_kw[n]:g} kW; is it in {unit}?"


def _untimely(batch: Batch, last_time: np.ndarray, stale_after_s: float) -> Iterator[tuple[int, str]]:
    time = SiteValues(*batch.sites).time
    age_s = batch.arrived - time
    for n in _rows(age_s > stale_after_s):
        yield n, f"it is {age_s[n]:.0f} s old; check the site's clock"
    for n in _rows(age_s < -CLOCK_AHEAD_S):
        yield n, f"it is {-age_s[n]:.0f} s in the future; check the site's clock"
    # A last reading in the future means that our own clock was set back.
    repeated = (np.rint(1000 * time) <= np.rint(1000 * last_time)) & (last_time <= batch.arrived + CLOCK_AHEAD_S)
    for n in _rows(repeated):
        yield n, "it is no later than the site's last reading"


def _rows(found: np.ndarray) -> list[int]:
    return found.nonzero()[0].tolist()
