"""Carries what is known of each site, battery and load from one version of the fleet to the next.

A class that keeps such state derives from `RowState`, and registers each column:

    class Bench(RowState):
        benched_until = per_battery(-np.inf)

`remap` then moves every column of the class, and of the `RowState`s that it holds, to the rows of a new fleet.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, Self

import numpy as np

from vpp.model.fleet import Fleet

Axis = Literal["sites", "batteries", "loads"]


@dataclass(frozen=True)
class RowMap:
    """Each row's row in the old fleet, or -1. A site whose number of batteries has changed counts as new."""

    fleet: Fleet  # the new one
    sites: np.ndarray
    batteries: np.ndarray
    loads: np.ndarray

    @classmethod
    def between(cls, old: Fleet, new: Fleet) -> "RowMap":
        """Matches the rows by their ids. It loops over the sites, so call it off the control loop."""
        return cls.from_rows(old.row_of, old.batteries.site, old.load_row_of, new)

    @classmethod
    def from_rows(
        cls, row_of: Mapping[str, int], battery_site: np.ndarray, load_row_of: Mapping[tuple[str, str], int], new: Fleet
    ) -> "RowMap":
        """Matches the rows of a fleet of which only the ids are known, and each battery's site."""
        sites = np.array([row_of.get(name, -1) for name in new.row_of])
        sites[np.bincount(battery_site)[sites] != np.bincount(new.batteries.site)] = -1
        old_site = sites[new.batteries.site]
        batteries = np.where(old_site >= 0, np.searchsorted(battery_site, old_site) + new.batteries.number, -1)
        loads = np.array([load_row_of.get(key, -1) for key in new.load_row_of], dtype=int)
        return cls(new, sites, batteries, loads)

    def moved(self, axis: Axis, fill: object, old: np.ndarray) -> np.ndarray:
        """Returns the values in the new order of their last axis, with `fill` in each new row."""
        rows = getattr(self, axis)
        if not old.shape[-1]:
            return np.full((*old.shape[:-1], len(rows)), fill, dtype=old.dtype)
        new = old[..., rows]
        new[..., rows < 0] = fill
        return new


@dataclass(frozen=True)
class _Column:
    axis: Axis
    fill: object
    leading: tuple[int, ...]


def per_site(fill: object, *leading: int) -> Any:
    """Registers a column with a row for each site. `fill` is a new row's value, and `leading` the axes before it."""
    return _Column("sites", fill, leading)


def per_battery(fill: object, *leading: int) -> Any:
    """Registers a column with a row for each battery."""
    return _Column("batteries", fill, leading)


def per_load(fill: object, *leading: int) -> Any:
    """Registers a column with a row for each flexible load."""
    return _Column("loads", fill, leading)


class RowState:
    """Holds registered columns for one version of the fleet.

    A column starts as an array. It may be replaced by a dictionary of arrays, or by an object with a method `carry`
    that takes the function which moves an array.
    """

    def __init__(self, fleet: Fleet) -> None:
        self.fleet = fleet
        for name, column in self._columns():
            setattr(self, name, np.full((*column.leading, len(getattr(fleet, column.axis))), column.fill))

    def remap(self, rows: RowMap) -> None:
        """Goes on with the new fleet. Arrays are replaced, never changed, so a thread that holds one is safe."""
        self.fleet = rows.fleet
        for name, column in self._columns():
            setattr(self, name, _carried(getattr(self, name), partial(rows.moved, column.axis, column.fill)))
        for held in vars(self).values():
            if isinstance(held, RowState) and held.fleet is not rows.fleet:
                held.remap(rows)

    def fill_new_rows(self, rows: RowMap, stored: Self) -> None:
        """After `remap`, takes the rows that are new to the fleet from a state that was read from the store."""
        for name, column in self._columns():
            setattr(self, name, np.where(getattr(rows, column.axis) < 0, getattr(stored, name), getattr(self, name)))

    def arrays(self, prefix: str) -> dict[str, np.ndarray]:
        """Returns its own columns, each under the prefix and its name. One of a dictionary has its key too."""
        arrays: dict[str, np.ndarray] = {}
        for name, _ in self._columns():
            value = getattr(self, name)
            keyed = {f"{name}.{key}": each for key, each in value.items()} if isinstance(value, dict) else {name: value}
            arrays |= {f"{prefix}.{key}": each for key, each in keyed.items()}
        return arrays

    def restore(self, arrays: Mapping[str, np.ndarray], prefix: str, rows: RowMap) -> None:
        """Takes what `arrays` returned for another fleet. A column that is not there stays as it is."""
        for name, column in self._columns():
            start, moved = f"{prefix}.{name}", partial(rows.moved, column.axis, column.fill)
            if start in arrays:
                setattr(self, name, moved(arrays[start]))
            elif keys := [key for key in arrays if key.startswith(f"{start}.")]:
                setattr(self, name, {key.removeprefix(f"{start}."): moved(arrays[key]) for key in keys})

    @classmethod
    def _columns(cls) -> Iterator[tuple[str, _Column]]:
        for each in cls.__mro__:
            yield from ((name, value) for name, value in vars(each).items() if isinstance(value, _Column))


def _carried(value: Any, moved: Callable[[np.ndarray], np.ndarray]) -> Any:
    if isinstance(value, np.ndarray):
        return moved(value)
    if isinstance(value, dict):
        return {key: moved(values) for key, values in value.items()}
    value.carry(moved)
    return value
