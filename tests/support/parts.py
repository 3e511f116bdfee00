"""Parts of the service by themselves, on a stepped clock, and readings for the controller."""

from types import MappingProxyType

import numpy as np

from tests.support.build import MONDAY
from vpp.demo.run import SteppedClock
from vpp.metering.batch import Batch
from vpp.metering.gate import Gate
from vpp.runtime.faults import FaultLog
from vpp.runtime.surroundings import Surroundings
from vpp_drivers.network import TCP


class Points(list):
    """A recorder that keeps the points, and writes to the store at once."""

    backlog = 0
    lost = MappingProxyType({})
    record = list.extend

    def later(self, job):
        job()


def surroundings(store=None, now=MONDAY):
    clock = SteppedClock(now)
    return Surroundings(clock, FaultLog(clock), store, Points(), None, TCP, None)


def report(gate, seconds, grid_kw=1.0, pv_kw=0.0, soc=0.5, battery_kw=0.0, on_grid=1, can_regulate=1, **of_batteries):
    """Hands a gate a reading of every site. One whose grid power is NaN goes offline."""
    silent = np.isnan(np.broadcast_to(grid_kw, len(gate.fleet.sites)))
    sites = {"grid_kw": grid_kw, "pv_kw": pv_kw, "on_grid": on_grid, "can_regulate": can_regulate}
    batch = Batch.of_fleet(gate.fleet, MONDAY + seconds, sites, {"soc": soc, "battery_kw": battery_kw, **of_batteries})
    assert gate.admit(batch.where(~silent)).faults == []
    gate.take_offline(silent)


def readings(fleet, seconds=0, **values):
    report(gate := Gate(fleet, 60), seconds, **values)
    return gate.freeze(MONDAY + seconds)
