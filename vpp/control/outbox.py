"""Decides which sites need a command, and numbers and dates those commands."""

import math

import numpy as np

from vpp.control.bands import meter_following_bands
from vpp.control.timing import Timing
from vpp.fleet import Fleet
from vpp_drivers.law import Bands
from vpp_drivers.messages import BatteryCommand, Command

_DEADBAND_KW = 0.02
_LONG_EXPIRED_S = 3600  # so that a release is one even to a site whose clock is slow


class Outbox:
    """A command goes out when its bands move by more than a deadband, and again before it expires."""

    def __init__(self, fleet: Fleet, timing: Timing, epoch: int) -> None:
        self._fleet = fleet
        self._timing = timing
        self._epoch = epoch
        self._seq = 0
        self._free = meter_following_bands(fleet)
        self._sent_kw = np.zeros((len(fleet.batteries), 4))
        self._sent_at = np.full(len(fleet.sites), -np.inf)
        self.pv_limit_kw = np.full(len(fleet.sites), np.inf)
        self.live = np.zeros(len(fleet.sites), dtype=bool)

    def command(
        self, now: float, sites: np.ndarray, bands: Bands, pv_limit_kw: np.ndarray, afresh: bool
    ) -> dict[str, Command]:
        wanted_kw = _columns(bands)
        moved = self._fleet.by_site @ (np.abs(wanted_kw - self._sent_kw).max(axis=1) > _DEADBAND_KW) > 0
        moved |= ~np.isclose(pv_limit_kw, self.pv_limit_kw, rtol=0, atol=_DEADBAND_KW)
        age_s = now - self._sent_at
        due = sites & (afresh | moved | ~self.live | (age_s >= self._timing.refresh_s) | (age_s < 0))

        self._sent_kw[due[bands.site]] = wanted_kw[due[bands.site]]
        self._sent_at[due], self.pv_limit_kw[due], self.live[due] = now, pv_limit_kw[due], True
        return self._write(due, now + self._timing.command_lifetime_s, bands)

    def release(self, now: float, sites: np.ndarray) -> dict[str, Command]:
        self.pv_limit_kw[sites], self.live[sites] = np.inf, False
        return self._write(sites, now - _LONG_EXPIRED_S, self._free)

    def _write(self, sites: np.ndarray, expires: float, bands: Bands) -> dict[str, Command]:
        if not sites.any():
            return {}
        self._seq += 1
        fleet = self._fleet
        rows = np.column_stack([_columns(bands).round(4) + 0.0, fleet.batteries.min_soc, fleet.batteries.max_soc])
        return {
            fleet.sites.id[site]: Command(
                self._epoch,
                self._seq,
                expires,
                tuple(BatteryCommand(*row) for row in rows[fleet.batteries_of(site)].tolist()),
                float(bands.grid_target_kw[site]),
                *(_limit(kw[site]) for kw in (bands.import_limit_kw, bands.export_limit_kw, self.pv_limit_kw)),
            )
            for site in np.flatnonzero(sites).tolist()
        }


def _columns(bands: Bands) -> np.ndarray:
    return np.column_stack([bands.min_kw, bands.max_kw, bands.regulation_kw, bands.reserve_kw])


def _limit(kw: float) -> float | None:
    return round(float(kw), 4) if math.isfinite(kw) else None
