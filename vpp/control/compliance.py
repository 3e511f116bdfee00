"""Takes a site out of the markets while it does not keep to its commands."""

from dataclasses import replace

import numpy as np

from vpp.control.outbox import Outbox
from vpp.control.state import FleetState
from vpp.control.timing import Timing
from vpp.model.fleet import EVERY_MARKET, Fleet
from vpp_drivers.obedience import Obedience

_AT_LIMIT_KW = 0.5


class Compliance:
    """Such a site is still commanded, so that it can show that it has mended."""

    def __init__(self, fleet: Fleet, timing: Timing) -> None:
        self._fleet = fleet
        self._timing = timing
        self._obedience = Obedience(len(fleet.batteries), timing.quiet_after_s)

    def judge(self, state: FleetState, told: Outbox) -> np.ndarray:
        """The sites that have just failed."""
        fleet, bands, batteries = self._fleet, told.bands, self._fleet.batteries
        # A site's own limits override its bands.
        within = (state.grid_kw < bands.import_limit_kw - _AT_LIMIT_KW) & (
            state.grid_kw > _AT_LIMIT_KW - bands.export_limit_kw
        )
        judged = (told.live & within & (state.age_s <= self._timing.quiet_after_s))[batteries.site]
        low_kw = np.fmin(bands.min_kw - bands.regulation_kw, state.available_discharge_kw)
        high_kw = np.fmax(bands.max_kw + bands.regulation_kw + bands.reserve_kw, -state.available_charge_kw)
        failed = self._obedience.judge(
            state.time,
            np.where(judged, low_kw, np.nan),
            high_kw,
            state.battery_kw,
            state.soc,
            state.min_soc(fleet),
            batteries.max_soc,
        )
        return np.flatnonzero(fleet.by_site @ failed)

    def distrusted(self, now: float) -> np.ndarray:
        """[site]"""
        return self._fleet.by_site @ self._obedience.distrusted(now) > 0

    def applied_to(self, state: FleetState) -> FleetState:
        return replace(state, barred=state.barred | EVERY_MARKET * self.distrusted(state.time))
