"""The daemon's ledgers on a stepped clock, and `vpp settle` in this process."""

import csv

from tests.support.build import MONDAY
from vpp.cli.settle import settle
from vpp.config.settings import load_settings
from vpp.demo.run import SteppedClock
from vpp.faults import FaultLog
from vpp.service.ledger import Ledger
from vpp.service.telemetry import Telemetry
from vpp.storage.state import StateStore
from vpp_drivers.messages import BatteryReading, Reading


class Run:
    """One run of the daemon. It is its own recorder, and writes at once."""

    def __init__(self, config, at_s=0):
        settings, self.clock, self.points = load_settings(config), SteppedClock(MONDAY + at_s), []
        portfolio, stale_s = settings.portfolio, settings.timing.stale_after_s
        self.sites, self.store = portfolio.fleet.sites.id, StateStore(settings.state_dir)
        self.telemetry = Telemetry(portfolio.fleet, stale_s, self.clock, FaultLog(), lambda points: None)
        self.ledger = Ledger(portfolio, stale_s, self.store, self, self.clock())

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.ledger.close()
        self.health = self.store.health()
        self.store.close()

    def later(self, job):
        job()

    def record(self, points):
        self.points += points

    def read(self, at_s, grid_kw=0.0, battery_kw=0.0, soc=0.5, imported_kwh=None, sites=None, **counters):
        now = self.clock.now = MONDAY + at_s
        meter = {} if imported_kwh is None else {"imported_kwh": imported_kwh, "exported_kwh": 0.0}
        for site in self.sites if sites is None else sites:
            battery = BatteryReading(soc, battery_kw, **counters)
            self.telemetry.on_reading(site, Reading(now, grid_kw, 0, (battery,), **meter))
        self.ledger.observe(self.telemetry.latest(), self.telemetry.freeze(now).in_service, now)


def rows(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def settled(config, out="out", **options):
    """The rows of each table."""
    settle(config, config.parent / out, **options)
    return {path.stem: rows(path) for path in (config.parent / out).glob("*.csv")}
