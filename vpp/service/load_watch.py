"""Follows the live fleet's flexible loads: by what their sites report, and else by what they were told."""

from collections.abc import Callable

import numpy as np

from vpp.control.needs import NeedCounter
from vpp.control.state import FleetState
from vpp.model.absent import or_zero
from vpp.planning.portfolio import Portfolio
from vpp_drivers.messages import Reading

_SURPRISE_KWH = 1.0  # a reported need that is this far from the count calls for a new plan


class LoadWatch:
    def __init__(self, portfolio: Portfolio, longest_step_s: float, earlier: "LoadWatch | None" = None) -> None:
        self._loads, self._longest_step_s = portfolio.loads, longest_step_s
        self._row = {key: row for row, key in enumerate(self._loads.keys(portfolio.fleet.sites.id))}
        self._site_ids = portfolio.fleet.sites.id
        self._counter = NeedCounter(self._loads, portfolio.zone)
        self._power_kw, self._watched = np.zeros(len(self._loads)), -np.inf
        self.surprised = False
        # Each load's row in the earlier fleet, or -1.
        self.row_map = np.array([earlier._row.get(key, -1) if earlier else -1 for key in self._row], dtype=int)
        if earlier is not None:
            self._counter.inherit(earlier._counter, self.row_map)

    def applied_to(self, state: FleetState, reading_of: Callable[[str], Reading], told_kw: np.ndarray) -> FleetState:
        if not len(self._loads):
            return state
        hours = min(max(state.time - self._watched, 0), self._longest_step_s) / 3600
        self._counter.advance(state.time, hours * self._power_kw)
        self._power_kw, self._watched, left_kwh = or_zero(told_kw), state.time, self._counter.left_kwh
        sites = np.unique(self._loads.site)
        for site in self._site_ids[sites[state.reporting[sites]]]:
            for load in reading_of(site).loads:
                if (row := self._row.get((site, load.id))) is not None:
                    self._power_kw[row] = min(load.kw, 2 * self._loads.max_kw[row])
                    if load.needed_kwh is not None:
                        self.surprised |= abs(load.needed_kwh - left_kwh[row]) > _SURPRISE_KWH
                        left_kwh[row] = load.needed_kwh
        return self._counter.applied_to(state, self._power_kw)
