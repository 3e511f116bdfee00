"""Decides which sites need a command, and numbers and dates those commands."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vpp.control.bands import meter_following_bands
from vpp.control.timing import Timing
from vpp.model.fleet import Fleet
from vpp.model.loads import Loads
from vpp.model.row_map import RowMap
from vpp_drivers.law import Bands
from vpp_drivers.messages import BatteryCommand, Command, LoadCommand

_DEADBAND_KW = 0.02
_SERVICE_DEADBAND_KW = 1e-4  # service bands must sum to the award
_LONG_EXPIRED_S = 3600  # so that a release is one even to a site whose clock is slow
BAND_COLUMNS = ("min_kw", "max_kw", "regulation_kw", "reserve_kw")


@dataclass(frozen=True, eq=False)
class Commands(Mapping[str, Command]):
    """One step's commands by site. They are columns until a driver asks for a message."""

    fleet: Fleet
    epoch: int
    seq: int
    sites: np.ndarray  # those that get one
    expires: np.ndarray
    bands: Bands
    pv_limit_kw: np.ndarray
    min_soc: np.ndarray
    loads: Loads
    load_kw: np.ndarray  # NaN for one that runs by itself

    def __len__(self) -> int:
        return int(self.sites.sum())

    def __iter__(self) -> Iterator[str]:
        return iter(self.fleet.sites.id[self.sites].tolist())

    def __getitem__(self, name: str) -> Command:
        if not self.sites[site := self.fleet.row_of[name]]:
            raise KeyError(name)
        limits_kw = self.bands.import_limit_kw, self.bands.export_limit_kw, self.pv_limit_kw
        import_kw, export_kw, pv_kw = (_limit(kw[site]) for kw in limits_kw)
        return Command(
            self.epoch,
            self.seq,
            float(self.expires[site]),
            tuple(BatteryCommand(*row) for row in self._rows[self.fleet.batteries_of(site)].tolist()),
            float(self.bands.grid_target_kw[site]),
            *(import_kw, export_kw, pv_kw),
            self._loads_of(site) if len(self.loads) else (),
        )

    def _loads_of(self, site: int) -> tuple[LoadCommand, ...]:
        told = ((self.loads.id[row], float(self.load_kw[row])) for row in self.loads.rows_of(site))
        return tuple(LoadCommand(name, round(kw, 4)) for name, kw in told if not math.isnan(kw))

    @cached_property
    def _rows(self) -> np.ndarray:
        powers_kw = [getattr(self.bands, name).round(4) + 0.0 for name in BAND_COLUMNS]
        return np.column_stack([*powers_kw, self.min_soc, self.fleet.batteries.max_soc])


class Outbox:
    """A command goes out when its bands move by more than a deadband, and again before it expires."""

    def __init__(self, fleet: Fleet, timing: Timing, epoch: int, loads: Loads) -> None:
        self._loads = loads
        self._fleet = fleet
        self._timing = timing
        self._epoch = epoch
        self._seq = 0
        self._free = meter_following_bands(fleet)
        self._sent_at = np.full(len(fleet.sites), -np.inf)
        # What each site was last told. These are replaced, never changed, so earlier `Commands` stay as they were.
        self.bands = self._free
        self.pv_limit_kw = np.full(len(fleet.sites), np.inf)
        self.live = np.zeros(len(fleet.sites), dtype=bool)
        self.load_kw = np.full(len(loads), np.nan)
        self._min_soc = fleet.batteries.min_soc

    @property
    def in_force(self) -> Commands:
        """What each site with a live command was last told, but for its number."""
        return self._commands(self.live, self._sent_at + self._timing.command_lifetime_s)

    def successor(self, fleet: Fleet, row_map: RowMap, loads: Loads) -> "Outbox":
        """It goes on with the same numbers. Every live command is due again, since its limits may have changed."""
        heir = Outbox(fleet, self._timing, self._epoch, loads)
        heir._seq, heir.live = self._seq, row_map.sites(self.live, False)
        heir.pv_limit_kw = row_map.sites(self.pv_limit_kw, np.inf)
        held = {n: row_map.batteries(getattr(self.bands, n), getattr(heir.bands, n)) for n in BAND_COLUMNS}
        heir.bands = replace(heir.bands, **held)
        return heir

    def send(
        self,
        now: float,
        commanded: np.ndarray,
        bands: Bands,
        pv_limit_kw: np.ndarray,
        afresh: bool,
        min_soc: np.ndarray,
        load_kw: np.ndarray,
    ) -> Commands:
        """Sites that hold a live command and are not `commanded` any more are released."""
        sent = self.bands
        moved = np.maximum(np.abs(bands.min_kw - sent.min_kw), np.abs(bands.max_kw - sent.max_kw)) > _DEADBAND_KW
        moved |= (
            np.abs(bands.regulation_kw - sent.regulation_kw) + np.abs(bands.reserve_kw - sent.reserve_kw)
            > _SERVICE_DEADBAND_KW
        )
        moved |= min_soc != self._min_soc
        self._min_soc = min_soc
        changed = (self._fleet.by_site @ moved > 0) | (
            np.abs(np.fmin(pv_limit_kw, 1e9) - np.fmin(self.pv_limit_kw, 1e9)) > _DEADBAND_KW
        )
        if len(self._loads):
            changed[self._loads.site[np.nan_to_num(load_kw, nan=-1) != np.nan_to_num(self.load_kw, nan=-1)]] = True
        self.load_kw = load_kw
        age_s = now - self._sent_at
        due = commanded & (afresh | changed | ~self.live | (age_s >= self._timing.refresh_s) | (age_s < 0))
        return self._write(now, due, self.live & ~commanded, bands, pv_limit_kw)

    def release(self, now: float, sites: np.ndarray) -> Commands:
        return self._write(now, np.zeros_like(sites), sites, self._free, self.pv_limit_kw)

    def _write(
        self, now: float, due: np.ndarray, released: np.ndarray, bands: Bands, pv_limit_kw: np.ndarray
    ) -> Commands:
        sites = due | released
        if sites.any():
            self._seq += 1
            new, freed = due[bands.site], released[bands.site]
            columns = {
                name: np.where(
                    new, getattr(bands, name), np.where(freed, getattr(self._free, name), getattr(self.bands, name))
                )
                for name in BAND_COLUMNS
            }
            self.bands = replace(bands, **columns)
            self.pv_limit_kw = np.where(due, pv_limit_kw, np.where(released, np.inf, self.pv_limit_kw))
            self.live, self._sent_at[due] = (self.live | due) & ~released, now
        self.load_kw = np.where(self.live[self._loads.site], self.load_kw, np.nan)
        return self._commands(sites, np.where(due, now + self._timing.command_lifetime_s, now - _LONG_EXPIRED_S))

    def _commands(self, sites: np.ndarray, expires: np.ndarray) -> Commands:
        told = self.bands, self.pv_limit_kw, self._min_soc, self._loads, self.load_kw
        return Commands(self._fleet, self._epoch, self._seq, sites, expires, *told)


def _limit(kw: float) -> float | None:
    return round(float(kw), 4) if math.isfinite(kw) else None
