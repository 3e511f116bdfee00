"""Loads with a window on the local clock, and what they need of one horizon."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from zoneinfo import ZoneInfo

import numpy as np

from vpp.model.columns import fill_defaults, unless_given
from vpp.series.slots import DAY_S, Slots, utc_offset_s

_THURSDAY = 3  # 1970 began on one
_ROUNDING_KW = 1e-9
_ROUNDING_S = 1e-3
_LATE_START_S = 120.0  # a re-plan that is this late for a run's last start may still take it


@dataclass(frozen=True)
class Loads:
    """One row a load, in the order of their sites."""

    site: np.ndarray
    id: np.ndarray
    max_kw: np.ndarray
    energy_kwh: np.ndarray  # in each window; infinite for one that runs throughout
    shed_price: np.ndarray  # per kWh that it goes without; infinite for one that must have it all
    opens_s: np.ndarray  # after local midnight
    closes_s: np.ndarray  # after the same midnight
    days: np.ndarray  # a bit for each weekday on which the window opens, from Monday
    min_kw: np.ndarray = unless_given(0.0)  # it is off, or draws at least this
    may_use_battery: np.ndarray = unless_given(True)
    unbroken: np.ndarray = unless_given(False)  # once started, it draws `max_kw` until it has had its energy

    def __post_init__(self) -> None:
        fill_defaults(self)
        object.__setattr__(self, "min_kw", np.where(self.unbroken, self.max_kw, self.min_kw))

    def __len__(self) -> int:
        return len(self.site)

    def rows_of(self, site: int) -> range:
        return range(*np.searchsorted(self.site, [site, site + 1]))

    def windows(self, start: float, end: float, zone: ZoneInfo) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The load, opening and closing of each window that is open at some time from `start` until before `end`."""
        days = np.arange(start // DAY_S - 2, end // DAY_S + 2, dtype=np.int64)
        load, day = np.nonzero(self.days[:, None] >> (days + _THURSDAY) % 7 & 1)
        opens, closes = (_from_wall(DAY_S * days[day] + s[load], zone) for s in (self.opens_s, self.closes_s))
        kept = (opens < end) & (np.maximum(opens, start) < closes)
        return load[kept], opens[kept], closes[kept]


NO_LOADS = Loads(*(np.zeros(0, dtype=kind) for kind in (int, object, float, float, float, float, float, int)))


@dataclass(frozen=True)
class Needs:
    """A need is one load's window. A cell is one need's part of one slot; a need's cells follow one another."""

    loads: Loads
    slots: Slots
    load: np.ndarray  # [need]
    start: np.ndarray  # [need]
    end: np.ndarray  # [need]
    energy_kwh: np.ndarray  # [need]: what cannot wait until after the horizon
    behind_kwh: np.ndarray  # [need]: how much more it would have had by now, had it run by itself
    begun: np.ndarray  # [need]: it is the rest of an unbroken run, which leaves no choice
    earliest: np.ndarray  # [need]: when an unbroken run may start
    latest: np.ndarray  # [need]; before `earliest` if it may not start at all

    @classmethod
    def of(
        cls,
        loads: Loads,
        slots: Slots,
        zone: ZoneInfo,
        now: float,
        left_kwh: np.ndarray | float = np.nan,
        mid_run: np.ndarray | bool = False,
    ) -> "Needs":
        """`left_kwh` is what each load still needs in its present or next window, where that is known.

        `mid_run` says which unbroken loads have started and not finished.
        """
        load, start, end = loads.windows(now, slots.end, zone)
        open_h, start, max_kw = np.maximum(now - start, 0) / 3600, np.maximum(start, now), loads.max_kw[load]
        known_kwh = np.where(np.diff(load, prepend=-1) > 0, np.broadcast_to(left_kwh, len(loads))[load], np.nan)
        energy_kwh = np.where(np.isnan(known_kwh), loads.energy_kwh[load], known_kwh)
        most_kwh = np.where(np.isfinite(loads.shed_price[load]), max_kw * (end - start) / 3600, np.inf)
        later_kwh = max_kw * np.maximum(end - slots.end, 0) / 3600
        unmanaged_kwh = np.maximum(loads.energy_kwh[load] - max_kw * open_h, 0)
        behind_kwh = np.nan_to_num(known_kwh, posinf=0) - unmanaged_kwh
        due_kwh = np.maximum(np.minimum(energy_kwh, most_kwh) - later_kwh, 0)
        behind_kwh = np.clip(behind_kwh, 0, max_kw * open_h)
        begun = (loads.unbroken & mid_run)[load] & (start <= now)
        needs = cls(loads, slots, load, start, end, due_kwh, behind_kwh, begun, start, end)
        return needs._with_runs(energy_kwh) if loads.unbroken.any() else needs

    def _with_runs(self, whole_kwh: np.ndarray) -> "Needs":
        """Gives each unbroken need its energy within the horizon, and the times at which it may start.

        A run waits if all of it can. If not, it ends within the horizon, or failing that it starts as late as it can.
        """
        slots, max_kw = self.slots, self.loads.max_kw[self.load]
        whole_kwh = np.where(self.unbroken, whole_kwh, 0)
        run_s = 3600 * whole_kwh / max_kw - _ROUNDING_S
        latest = np.minimum(self.end, slots.end) - run_s
        overhangs = (self.end > slots.end) & (latest < self.start)
        last_edge = slots.start + (self.end - run_s - slots.start) // slots.step_s * slots.step_s
        earliest = np.where(overhangs & ~self.begun, np.maximum(last_edge, self.start), self.start)
        latest = np.where(self.begun, earliest, np.maximum(latest, earliest))
        too_late = (self.start + run_s > self.end + _LATE_START_S) & np.isfinite(self.shed_price) & ~self.begun
        due_kwh = np.where(overhangs, max_kw * (slots.end - earliest) / 3600, whole_kwh)
        waits = (self.end - run_s >= slots.end) & ~self.begun
        energy_kwh = np.where(self.unbroken, np.where(waits, 0, due_kwh), self.energy_kwh)
        return replace(self, energy_kwh=energy_kwh, earliest=earliest, latest=np.where(too_late, -np.inf, latest))

    def __len__(self) -> int:
        return len(self.load)

    def where(self, kept: np.ndarray) -> "Needs":
        return Needs(self.loads, self.slots, *(getattr(self, column.name)[kept] for column in fields(self)[2:]))

    @property
    def unbroken(self) -> np.ndarray:
        """[need]"""
        return self.loads.unbroken[self.load]

    @property
    def shed_price(self) -> np.ndarray:
        """[need]"""
        return self.loads.shed_price[self.load]

    @cached_property
    def cells(self) -> "Cells":
        edges = self.slots.edges
        first = np.maximum(edges.searchsorted(self.start, "right") - 1, 0)
        counts = np.minimum(edges.searchsorted(self.end), len(self.slots)) - first
        need = np.repeat(np.arange(len(self)), counts)
        slot = np.arange(len(need)) - (np.cumsum(counts) - counts - first)[need]
        seconds = np.minimum(edges[slot + 1], self.end[need]) - np.maximum(edges[slot], self.start[need])
        share, load = seconds / self.slots.step_s, self.load[need]
        most_kw = share * self.loads.max_kw[load]
        least_kw = share * (self.loads.min_kw * ~self.loads.unbroken)[load]
        if least_kw.any():
            least_kw = least_kw * self._fitting_share(need, least_kw, most_kw)[need]
        return Cells(need, load, self.loads.site[load], slot, share, most_kw, least_kw)

    def _fitting_share(self, need: np.ndarray, least_kw: np.ndarray, most_kw: np.ndarray) -> np.ndarray:
        """[need]: the part of a slot for which it may run at its least power.

        That is all of it, unless even the fewest slots that can hold the need would then give too much.
        """
        order, wanted_kw = np.lexsort((-most_kw, need)), self.energy_kwh / self.slots.step_h
        before_kw = np.cumsum(most_kw[order]) - most_kw[order]
        before_kw -= before_kw[need.searchsorted(need)]
        taken = before_kw < wanted_kw[need] - _ROUNDING_KW
        fewest_kw = np.bincount(need, least_kw[order] * taken, len(self))
        return np.minimum(wanted_kw / np.maximum(fewest_kw, _ROUNDING_KW), 1)


@dataclass(frozen=True)
class Cells:
    need: np.ndarray
    load: np.ndarray
    site: np.ndarray
    slot: np.ndarray
    share: np.ndarray  # of the slot, for which the window is open
    most_kw: np.ndarray  # as a mean over the slot
    least_kw: np.ndarray  # likewise, unless it is off; zero for an unbroken load, which has a rule of its own

    def __len__(self) -> int:
        return len(self.need)


def _from_wall(wall: np.ndarray, zone: ZoneInfo) -> np.ndarray:
    return wall - utc_offset_s(wall - utc_offset_s(wall, zone), zone)
