"""Decides which sites need a command, and numbers and dates those commands."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vpp.control.ranges import Setting
from vpp.model.fleet import Fleet
from vpp.model.products import Headroom
from vpp.model.rank import Rule
from vpp.model.rows import RowMap, RowState, per_battery, per_load, per_site
from vpp.model.timing import Timing
from vpp_drivers.law import Bands
from vpp_drivers.messages import PRODUCTS, BatteryCommand, Command, LoadCommand

_DEADBAND_KW = 0.02
_BAND_DEADBAND_KW = 1e-4  # the products' bands must sum to their awards
_LONG_EXPIRED_S = 3600  # so that a release is one even to a site whose clock is slow
_NO_LIMIT_KW = 1e9

# How far each of a battery's values may move before its site is told: its band, each product's, and its floor.
_DEADBANDS = np.array([_DEADBAND_KW, _DEADBAND_KW, *[_BAND_DEADBAND_KW] * len(PRODUCTS), 0])[:, None]


@dataclass(frozen=True)
class Decision:
    """What control wants of every site in one step."""

    commanded: np.ndarray  # [site]
    bands: Bands
    headroom: Headroom | None  # of the products' bands
    min_soc: np.ndarray  # [battery]
    pv_limit_kw: np.ndarray  # [site]
    load_kw: np.ndarray  # [load]; NaN for one that runs by itself
    base: Setting
    bound_by: np.ndarray  # [battery]: the rule of its base, or the award if that moves it from one that the plan set


@dataclass(frozen=True, eq=False)
class Commands(Mapping[str, Command]):
    """One step's commands by site. They are columns until a driver asks for a message."""

    fleet: Fleet
    epoch: int
    seq: int
    sites: np.ndarray  # those that get one
    expires: np.ndarray
    of_batteries: np.ndarray  # [min_kw, max_kw, each product's band, min_soc; battery]
    of_sites: np.ndarray  # [grid_target_kw, import_limit_kw, export_limit_kw, pv_limit_kw; site]
    load_kw: np.ndarray
    bound_by: np.ndarray

    def __len__(self) -> int:
        return int(np.count_nonzero(self.sites))

    def __iter__(self) -> Iterator[str]:
        return iter(self.fleet.sites.id[self.sites].tolist())

    def __getitem__(self, name: str) -> Command:
        if not self.sites[site := self.fleet.row_of[name]]:
            raise KeyError(name)
        target_kw, *limits_kw = self.of_sites[:, site].tolist()
        import_kw, export_kw, pv_kw = (round(kw, 4) if math.isfinite(kw) else None for kw in limits_kw)
        batteries = tuple(BatteryCommand(*row) for row in self._rows[self.fleet.batteries_of(site)].tolist())
        expires, loads = float(self.expires[site]), self._loads_of(site) if len(self.fleet.loads) else ()
        return Command(self.epoch, self.seq, expires, batteries, target_kw, import_kw, export_kw, pv_kw, loads)

    def rules_of(self, name: str) -> list[Rule]:
        """Returns the rule that bound each of a site's batteries."""
        return [Rule(rule) for rule in self.bound_by[self.fleet.batteries_of(self.fleet.row_of[name])].tolist()]

    def _loads_of(self, site: int) -> tuple[LoadCommand, ...]:
        loads = self.fleet.loads
        told = ((loads.id[row], float(self.load_kw[row])) for row in loads.rows_of(site))
        return tuple(LoadCommand(name, round(kw, 4)) for name, kw in told if not math.isnan(kw))

    @cached_property
    def _rows(self) -> np.ndarray:
        *powers_kw, min_soc = self.of_batteries
        return np.column_stack([*(np.round(powers_kw, 4) + 0.0), min_soc, self.fleet.batteries.max_soc])


class Outbox(RowState):
    """Holds what each site was last told. A command goes out when it moves by a deadband, and before it expires.

    The arrays are replaced, never changed, so earlier `Commands` stay as they were.
    """

    live: np.ndarray = per_site(False)
    inherited: np.ndarray = per_site(False)  # it may hold a command of an earlier run, and has had none of this one
    unconfirmed: np.ndarray = per_site(False)  # as the drivers last said
    held_up: np.ndarray = per_site(False)  # it is unconfirmed through the broker's fault, and not its own
    sent_at: np.ndarray = per_site(-np.inf)
    load_kw: np.ndarray = per_load(np.nan)
    swing_kw: np.ndarray = per_battery(0.0, 2)  # how far its products' bands may take it down, and up
    _of_batteries: np.ndarray = per_battery(0.0, len(_DEADBANDS))
    _of_sites: np.ndarray = per_site(np.inf, 4)
    _bound_by: np.ndarray = per_battery(Rule.NO_PLAN.value)

    def __init__(self, fleet: Fleet, timing: Timing, epoch: int) -> None:
        super().__init__(fleet)
        self.strangers: dict[str, int] = {}  # sites that an earlier run commanded on MQTT, with their batteries' count
        self._timing = timing
        self._epoch = epoch
        self._seq = 0
        self._all_due = False
        self._free(~self.live)

    def remap(self, rows: RowMap) -> None:
        """Every live command is due again, since its site's window or driver may have changed."""
        super().remap(rows)
        self._all_due = True
        self._free(~self.live)

    @property
    def bands(self) -> Bands:
        """As last told. A site with no live command follows its meter within its ratings."""
        min_kw, max_kw, *product_kw, _ = self._of_batteries
        by_name = dict(zip(PRODUCTS, product_kw, strict=True))
        return Bands(self.fleet.batteries.site, min_kw, max_kw, by_name, *self._of_sites[:3])

    @property
    def pv_limit_kw(self) -> np.ndarray:
        return self._of_sites[3]

    @property
    def expires(self) -> np.ndarray:
        """[site]: when the last live command that it was sent runs out, if no release reaches it."""
        return self.sent_at + self._timing.command_lifetime_s

    @property
    def in_force(self) -> Commands:
        """What each site with a live command was last told, but for its number."""
        return self._commands(self.live, self.expires)

    def send(self, now: float, decision: Decision, afresh: bool) -> Commands:
        """Returns the commands that are due. A site that is not commanded any more is released."""
        bands, site, none_kw = decision.bands, decision.bands.site, np.zeros(len(decision.min_soc))
        product_kw = (bands.product_kw.get(name, none_kw) for name in PRODUCTS)
        of_batteries = np.array([bands.min_kw, bands.max_kw, *product_kw, decision.min_soc])
        of_sites = np.array([bands.grid_target_kw, bands.import_limit_kw, bands.export_limit_kw, decision.pv_limit_kw])
        due = decision.commanded
        if not (afresh or self._all_due):
            age_s = now - self.sent_at
            old = ~self.live | (age_s >= self._timing.refresh_s) | (age_s < 0)
            due = due & (old | self._changed(of_batteries, of_sites, decision.load_kw))
        self._all_due, self._bound_by = False, decision.bound_by
        if due.any():
            headroom = decision.headroom
            swing_kw = 0.0 if headroom is None else np.array([headroom.down_kw, headroom.up_kw])
            self.swing_kw = np.where(due[site], swing_kw, self.swing_kw)
            self._of_batteries = np.where(due[site], of_batteries, self._of_batteries)
            self._of_sites = np.where(due, of_sites, self._of_sites)
            self.load_kw = np.where(due[self.fleet.loads.site], decision.load_kw, self.load_kw)
            self.sent_at = np.where(due, now, self.sent_at)
        return self._numbered(now, due, self.live & ~decision.commanded)

    def adopt(self, sites: np.ndarray) -> None:
        """Makes the inherited commands of these sites its own, so the next step renews or releases each."""
        self.live = self.live | (self.inherited & sites)
        self.inherited = self.inherited & ~sites

    def release(self, now: float, sites: np.ndarray) -> Commands:
        """Returns a release for each of these sites, whether or not it holds a command."""
        self._bound_by = np.where(sites[self.fleet.batteries.site], Rule.RELEASE.value, self._bound_by)
        return self._numbered(now, np.zeros_like(sites), sites)

    def release_of_stranger(self, now: float, batteries: int) -> Command:
        """Returns a release for a site that is not in the fleet. It is numbered before every other of this run."""
        return Command(self._epoch, 0, now - _LONG_EXPIRED_S, (BatteryCommand(0, 0, 0, 0, 0, 1),) * batteries)

    def _changed(self, of_batteries: np.ndarray, of_sites: np.ndarray, load_kw: np.ndarray) -> np.ndarray:
        moved_kw = np.minimum(of_sites, _NO_LIMIT_KW) - np.minimum(self._of_sites, _NO_LIMIT_KW)
        changed = (np.abs(moved_kw) > _DEADBAND_KW).any(axis=0)
        changed[self.fleet.batteries.site[(np.abs(of_batteries - self._of_batteries) > _DEADBANDS).any(axis=0)]] = True
        if len(load_kw):
            changed[self.fleet.loads.site[np.fmax(load_kw, -1) != np.fmax(self.load_kw, -1)]] = True
        return changed

    def _numbered(self, now: float, due: np.ndarray, released: np.ndarray) -> Commands:
        if (sites := due | released).any():
            self._seq += 1
            self.live = (self.live | due) & ~released
            self.inherited = self.inherited & ~sites
            if released.any():
                self._free(released)
        return self._commands(sites, np.where(due, now + self._timing.command_lifetime_s, now - _LONG_EXPIRED_S))

    def _free(self, freed: np.ndarray) -> None:
        batteries, sites = self.fleet.batteries, self.fleet.sites
        none_kw, target_kw = np.zeros(len(batteries)), np.zeros(len(sites))
        own = [-batteries.max_charge_kw, batteries.max_discharge_kw, *[none_kw] * len(PRODUCTS), batteries.min_soc]
        meter = [target_kw, sites.import_limit_kw, sites.export_limit_kw, target_kw + np.inf]
        self._of_batteries = np.where(freed[batteries.site], own, self._of_batteries)
        self._of_sites = np.where(freed, meter, self._of_sites)
        self.swing_kw = self.swing_kw * ~freed[batteries.site]
        self.load_kw = np.where(freed[self.fleet.loads.site], np.nan, self.load_kw)

    def _commands(self, sites: np.ndarray, expires: np.ndarray) -> Commands:
        told = self._of_batteries, self._of_sites, self.load_kw, self._bound_by
        return Commands(self.fleet, self._epoch, self._seq, sites, expires, *told)
