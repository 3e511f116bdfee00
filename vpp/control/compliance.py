"""Takes a site out of the markets while it does not keep to its commands."""

import numpy as np

from vpp.control.outbox import Outbox
from vpp.model.absent import or_zero
from vpp.model.battery import charge_limit_kw
from vpp.model.capability import usable_sites
from vpp.model.fleet import Fleet
from vpp.model.inverter import intake_room_kw, inverter_room_kw
from vpp.model.readings import Readings
from vpp.model.rows import RowState, per_battery, per_site
from vpp.model.timing import Timing
from vpp_drivers.obedience import DISTRUSTED_FOR_S, Obedience

_AT_LIMIT_KW = 0.5


class Compliance(RowState):
    """Such a site is still commanded, so that it can show that it has mended."""

    distrusted_until: np.ndarray = per_site(-np.inf)
    _obedience: Obedience = per_battery(np.nan)

    def __init__(self, fleet: Fleet, timing: Timing) -> None:
        super().__init__(fleet)
        self._quiet_after_s = timing.quiet_after_s
        self._obedience = Obedience(len(fleet.batteries), timing.quiet_after_s)

    def judge(self, readings: Readings, min_soc: np.ndarray, told: Outbox) -> np.ndarray:
        """Returns which sites have just lost trust. `min_soc` is each battery's floor in force."""
        now, bands, (down_kw, up_kw) = readings.time, told.bands, told.swing_kw
        able = readings.on_grid & usable_sites(self.fleet, readings)
        judged = (told.live & ~told.held_up & able & (readings.age_s <= self._quiet_after_s))[bands.site]
        low_kw = np.where(judged, np.fmin(bands.min_kw - down_kw, readings.available_discharge_kw), np.nan)
        high_kw = np.fmax(bands.max_kw + up_kw, -readings.available_charge_kw)
        low_kw, high_kw = self._within_physics_kw(readings, low_kw, high_kw)
        # At a limit of its own, a site may leave its band in the direction that keeps the limit.
        low_kw[judged & (readings.grid_kw <= _AT_LIMIT_KW - bands.export_limit_kw)[bands.site]] = -np.inf
        high_kw[(readings.grid_kw >= bands.import_limit_kw - _AT_LIMIT_KW)[bands.site]] = np.inf
        max_soc = self.fleet.batteries.max_soc
        self._obedience.judge(now, low_kw, high_kw, readings.battery_kw, readings.soc, min_soc, max_soc)

        failing = np.zeros(len(self.fleet.sites), dtype=bool)
        failing[bands.site[self._obedience.failed_at == now]] = True
        trusted, latest = self.distrusted_until <= now, now + DISTRUSTED_FOR_S
        self.distrusted_until = np.where(failing, latest, np.minimum(self.distrusted_until, latest))
        return failing & trusted

    def _within_physics_kw(
        self, readings: Readings, low_kw: np.ndarray, high_kw: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A battery may fall short by its taper, or at its inverter's ratings. PV that is not read may fill those."""
        fleet, sites, site = self.fleet, self.fleet.sites, self.fleet.batteries.site
        if fleet.batteries.taper_soc.size:
            high_kw = np.maximum(high_kw, -charge_limit_kw(fleet.batteries, readings.soc))
        if np.isfinite(sites.inverter_limit_kw).any():
            room_kw = inverter_room_kw(sites, readings.pv_kw)
            spare_kw = room_kw - fleet.by_site @ readings.battery_kw
            full = np.isfinite(sites.inverter_limit_kw) & ~(spare_kw > _AT_LIMIT_KW)
            # A device that knows of the PV that it clips may store that, to keep its export limit.
            least_kw = np.where(room_kw < _AT_LIMIT_KW, -np.inf, 0)
            low_kw = np.where(full[site], np.minimum(low_kw, least_kw[site]), low_kw)
        if np.isfinite(sites.inverter_input_limit_kw).any():
            spare_kw = intake_room_kw(sites, or_zero(readings.pv_kw)) + fleet.by_site @ readings.battery_kw
            high_kw = np.where((spare_kw <= _AT_LIMIT_KW)[site], np.maximum(high_kw, 0), high_kw)
        return low_kw, high_kw
