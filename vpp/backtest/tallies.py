"""Adds a backtest's steps up into the means of each interval."""

import numpy as np

from vpp.backtest.breaches import HomeFlows, breaches_kw
from vpp.backtest.devices import Devices
from vpp.control.step import Stepped
from vpp.model.fleet import Fleet
from vpp.model.inverter import cut_kw
from vpp.series.slots import Slots
from vpp.trading.book import Offer
from vpp_drivers.law import Bands
from vpp_drivers.messages import PRODUCTS


class Tallies:
    """Its arrays are those of a `Record`."""

    def __init__(self, fleet: Fleet, span: Slots, per_interval: int, devices: Devices) -> None:
        self._fleet = fleet
        self._span = span
        self._per_interval = per_interval
        self._devices = devices
        self.battery_kw, self.bid_kw, self.aging_cost = np.zeros((3, len(fleet.batteries), len(span)))
        self.band_kw = {name: np.zeros_like(self.battery_kw) for name in PRODUCTS}
        self.energy_kwh = np.repeat(devices.energy_kwh[:, None], len(span) + 1, axis=1)
        self.curtailed_kw, self.import_kw, self.idle_import_kw = np.zeros((3, len(fleet.sites), len(span)))
        self.idle_grid_kw = np.zeros_like(self.import_kw)
        self.breaches_kw: dict[str, np.ndarray] = {}
        self.requested_kw, self.delivered_kw = np.zeros((2, per_interval * len(span), len(PRODUCTS)))
        self.offers: list[Offer] = []
        self._powers_kw = np.empty((per_interval, len(fleet.batteries)))
        self._cuts_kw = np.empty((per_interval, len(fleet.sites)))
        self._steps = 0

    def add_offers(self, changed: list[Offer]) -> None:
        self.offers += [offer for offer in changed if offer.result is not None]

    def add_step(self, stepped: Stepped, held: Bands, bid_kw: np.ndarray, delivered_kw: np.ndarray) -> None:
        interval, step = divmod(self._steps, self._per_interval)
        self._powers_kw[step] = self._devices.power_kw
        self._cuts_kw[step] = self._devices.curtailed_kw
        self.delivered_kw[self._steps] = delivered_kw
        self.bid_kw[:, interval] += bid_kw / self._per_interval
        for column, name in enumerate(PRODUCTS):
            if (award := stepped.obligations.get(name)) is not None:
                self.requested_kw[self._steps, column] = award.requested_kw
                self.band_kw[name][:, interval] += held.product_kw[name] / self._per_interval
        self._steps += 1

    def close_interval(
        self, interval: int, load_kw: np.ndarray, pv_kw: np.ndarray, unbacked_kw: np.ndarray
    ) -> np.ndarray:
        """Takes the interval's load and PV as [site, step], and returns each site's mean grid power.

        `unbacked_kw` is the part of that load which may not use a battery.
        """
        fleet, power_kw = self._fleet, self._powers_kw.T
        flows = HomeFlows(load_kw, pv_kw, self._cuts_kw.T, fleet.by_site @ power_kw, unbacked_kw)
        grid_kw = load_kw - pv_kw + flows.curtailed_kw - flows.battery_kw
        self._note_idle_home(interval, load_kw - fleet.standby_kw[:, None], pv_kw)
        if fleet.sites.limited.any() or unbacked_kw.any():
            self._note_breaches(interval, flows)
        self.curtailed_kw[:, interval] = self._cuts_kw.mean(axis=0)
        self.import_kw[:, interval] = np.maximum(grid_kw, 0).mean(axis=1)
        self.battery_kw[:, interval] = power_kw.mean(axis=1)
        self.aging_cost[:, interval] = self._span.step_h * fleet.batteries.aging.hourly_cost(power_kw).mean(axis=1)
        self.energy_kwh[:, interval + 1] = self._devices.energy_kwh
        return grid_kw.mean(axis=1)

    def _note_idle_home(self, interval: int, load_kw: np.ndarray, pv_kw: np.ndarray) -> None:
        grid_kw = load_kw - pv_kw + cut_kw(self._fleet.sites, load_kw, pv_kw, commanded=True)
        self.idle_grid_kw[:, interval] = grid_kw.mean(axis=1)
        self.idle_import_kw[:, interval] = np.maximum(grid_kw, 0).mean(axis=1)

    def _note_breaches(self, interval: int, flows: HomeFlows) -> None:
        for key, excess_kw in breaches_kw(self._fleet.sites, flows).items():
            if excess_kw.any():
                if key not in self.breaches_kw:
                    self.breaches_kw[key] = np.zeros_like(self.import_kw)
                self.breaches_kw[key][:, interval] = excess_kw
