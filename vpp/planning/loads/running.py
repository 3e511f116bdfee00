"""When the loads run, and what follows from it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vpp.model.loads import Needs
from vpp.planning.problem import Problem

_HELD_BEFORE_S = 900.0  # longer than a command takes to come
_ROUNDING_KWH = 1e-6


@dataclass(frozen=True)
class Running:
    needs: Needs
    cell_kw: np.ndarray  # [cell], as a mean over its slot

    @classmethod
    def at_once(cls, needs: Needs, energy_kwh: np.ndarray | None = None) -> "Running":
        """As loads do by themselves: at full power from when the window opens."""
        cells, dt = needs.cells, needs.slots.step_h
        before_kw = np.cumsum(cells.most_kw) - cells.most_kw
        before_kw -= before_kw[cells.need.searchsorted(cells.need)]
        wanted_kwh = needs.energy_kwh if energy_kwh is None else energy_kwh
        return cls(needs, np.clip(wanted_kwh[cells.need] / dt - before_kw, 0, cells.most_kw))

    @classmethod
    def as_drawn(cls, needs: Needs, load_kw: np.ndarray) -> "Running":
        """From [load, slot]. Two windows that meet inside a slot share its energy by their time."""
        cells = needs.cells
        open_share = cls(needs, cells.share).load_kw[cells.load, cells.slot]
        return cls(needs, load_kw[cells.load, cells.slot] * cells.share / open_share)

    @property
    def unmanaged(self) -> "Running":
        """The same needs with no plan: nothing is shed, and nothing waits."""
        sheddable = np.isfinite(self.needs.shed_price)
        wanted_kwh = np.maximum(self.given_kwh, self.needs.energy_kwh * sheddable)
        return self.at_once(self.needs, np.maximum(wanted_kwh - self.needs.behind_kwh, 0))

    @cached_property
    def load_kw(self) -> np.ndarray:
        """[load, slot]"""
        return self._summed(self.needs.cells.load, len(self.needs.loads))

    def site_kw(self, sites: int) -> np.ndarray:
        """[site, slot]"""
        return self._summed(self.needs.cells.site, sites)

    @cached_property
    def given_kwh(self) -> np.ndarray:
        """[need]"""
        return self.needs.slots.step_h * np.bincount(self.needs.cells.need, self.cell_kw, len(self.needs))

    @property
    def missing_kwh(self) -> np.ndarray:
        """[need]"""
        return np.maximum(self.needs.energy_kwh - self.given_kwh, 0)

    @property
    def shed_cost(self) -> float:
        return float(np.nan_to_num(self.needs.shed_price, posinf=0) @ self.missing_kwh)

    def site_shed_cost(self, sites: int) -> np.ndarray:
        """[site, slot]: the price of what is shed, counted when its window opens."""
        needs, cost = self.needs, np.zeros((sites, len(self.needs.slots)))
        first = needs.cells.need.searchsorted(np.arange(len(needs)))
        at = needs.cells.site[first], needs.cells.slot[first]
        np.add.at(cost, at, np.nan_to_num(needs.shed_price, posinf=0) * self.missing_kwh)
        return cost

    def shifted_kw(self, sites: int) -> np.ndarray:
        """[site, slot]: how much more the loads draw than they would by themselves."""
        return self.site_kw(sites) - self.unmanaged.site_kw(sites)

    def unbacked_kw(self, sites: int) -> np.ndarray:
        """[site, slot]: the draw of those that may not use a battery."""
        needs = self.needs
        return Running(needs, self.cell_kw * ~needs.loads.may_use_battery[needs.cells.load]).site_kw(sites)

    def power_at(self, now: float, had_kwh: np.ndarray | float = np.nan) -> np.ndarray:
        """[load]: what each is to draw, or NaN outside its windows.

        A load that needs less of a slot than its least power gives runs at that power until it has had that energy.
        `had_kwh` is what each has had of it. Where it is NaN, the load is taken to have run from the first moment.
        An unbroken load is held off from before its window opens, since it could not be stopped once it had started.
        """
        needs, cells, power_kw = self.needs, self.needs.cells, np.full(len(self.needs.loads), np.nan)
        power_kw[needs.load[needs.unbroken & (now < needs.start) & (needs.start <= now + _HELD_BEFORE_S)]] = 0
        if (slot := needs.slots.holding(now)) is not None:
            at = np.flatnonzero(cells.slot == slot)
            at = at[(needs.start[cells.need[at]] <= now) & (now < needs.end[cells.need[at]])]
            mean_kw, min_kw = self.cell_kw[at] / cells.share[at], needs.loads.min_kw[cells.load[at]]
            begun_s = now - np.maximum(needs.start[cells.need[at]], needs.slots.starts[slot])
            counted_kwh = np.broadcast_to(had_kwh, len(power_kw))[cells.load[at]]
            so_far_kwh = np.where(np.isnan(counted_kwh), min_kw * begun_s / 3600, counted_kwh)
            runs = so_far_kwh < self.cell_kw[at] * needs.slots.step_h - _ROUNDING_KWH
            power_kw[cells.load[at]] = np.where(mean_kw < min_kw, min_kw * runs, mean_kw)
        return power_kw

    def _summed(self, row: np.ndarray, rows: int) -> np.ndarray:
        slots = len(self.needs.slots)
        return np.bincount(row * slots + self.needs.cells.slot, self.cell_kw, rows * slots).reshape(rows, slots)


def with_running_loads(problem: Problem, running: Running) -> Problem:
    """Returns the problem with the flexible loads as part of each site's load, at their power from now on."""
    sites, left = len(problem.fleet.sites), problem.left_share
    load_kw = problem.load_kw + running.site_kw(sites) / left
    problem = replace(problem, load_kw=load_kw, shifted_kw=running.shifted_kw(sites) / left, needs=None)
    if running.needs.loads.may_use_battery[running.needs.load].all():
        return replace(problem, unbacked_kw=None)
    idle_kw = running.unmanaged.unbacked_kw(sites) / left
    return replace(problem, unbacked_kw=running.unbacked_kw(sites) / left, idle_unbacked_kw=idle_kw)


def with_begun_runs(problem: Problem, needs: Needs) -> Problem:
    """Returns the problem with the unbroken runs that have begun as load, and only the other needs left to schedule."""
    loaded = with_running_loads(problem, Running.at_once(needs.where(needs.begun)))
    shifted_kw = loaded.shifted_kw if problem.shifted_kw is None else problem.shifted_kw + loaded.shifted_kw
    return replace(loaded, shifted_kw=shifted_kw, needs=needs.where(~needs.begun) or None)
