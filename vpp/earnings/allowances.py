"""Finds the energy that the tariffs' allowances cover: the first that flows in each window."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from zoneinfo import ZoneInfo

import numpy as np

from vpp.model.allowances import CLOSED, EXPORTED, IMPORTED, Allowance, running_sums
from vpp.planning.markets import Tariff
from vpp.planning.running_terms import local_days
from vpp.series.slots import Slots

SIDES = {"import": IMPORTED, "export": EXPORTED}  # in the order of every axis of sides


@dataclass(frozen=True)
class ChangingTariff(Tariff):
    """A tariff over a period in which it may have changed."""

    versions: tuple[tuple[float, Tariff], ...] = ()  # each with the time from which it holds


def allowances_in_turn(tariff: Tariff, sign: int) -> list[tuple[float, Allowance | None]]:
    """Returns each allowance that the tariff has had on one side, with the time from which it holds."""
    versions = tariff.versions if isinstance(tariff, ChangingTariff) else ((-math.inf, tariff),)
    return [(start, version.allowance(sign)) for start, version in versions]


@dataclass(frozen=True)
class Used:
    """[site, side]: each allowance's latest window, and the energy that has flowed in it."""

    window: np.ndarray
    kwh: np.ndarray

    @classmethod
    def nothing(cls, sites: int) -> "Used":
        return cls(np.full((sites, len(SIDES)), CLOSED), np.zeros((sites, len(SIDES))))

    def __getitem__(self, sites: slice) -> "Used":
        return Used(self.window[sites], self.kwh[sites])


@dataclass(frozen=True)
class AllowanceTerms:
    """[tariff or site, side, slot]"""

    window: np.ndarray  # the number of the local day on which it opened, or `CLOSED`
    energy_kwh: np.ndarray
    price: np.ndarray

    @classmethod
    def of(cls, tariffs: Sequence[Tariff], slots: Slots, zone: ZoneInfo) -> "AllowanceTerms | None":
        """A slot has the allowance that held at its start. Returns None if no window is ever open."""
        shape = len(tariffs), len(SIDES), len(slots)
        window, energy_kwh, price = np.full(shape, CLOSED, dtype=np.int32), np.zeros(shape), np.zeros(shape)
        for row, tariff in enumerate(tariffs):
            for side, sign in enumerate(SIDES.values()):
                for start, allowance in allowances_in_turn(tariff, sign):
                    held = row, side, slice(slots.starts.searchsorted(start), None)
                    window[held] = CLOSED
                    if allowance is not None:
                        window[held] = allowance.windows(slots.starts, zone)[held[2]]
                        energy_kwh[held], price[held] = allowance.energy_kwh, allowance.price
        return cls(window, energy_kwh, price) if (window != CLOSED).any() else None

    def __getitem__(self, rows: np.ndarray) -> "AllowanceTerms":
        return AllowanceTerms(self.window[rows], self.energy_kwh[rows], self.price[rows])

    def covered_kwh(self, flow_kwh: np.ndarray, before: Used) -> tuple[np.ndarray, np.ndarray, Used]:
        """Returns the part of these flows that has the allowance's price, what each slot leaves, and what is used.

        A window goes on from `before`, and across a change of tariff, for as long as it has the same number.
        """
        window = np.concatenate([before.window[..., None], self.window], axis=2)
        flow_kwh = flow_kwh * (self.window != CLOSED)
        last_open = np.maximum.accumulate(np.arange(window.shape[2]) * (window != CLOSED), axis=2)
        latest = np.take_along_axis(window, last_open, axis=2)
        counted_kwh, rows = np.concatenate([before.kwh[..., None], flow_kwh], axis=2), (-1, window.shape[2])
        used_kwh = running_sums(counted_kwh.reshape(rows), latest.reshape(rows)).reshape(window.shape)
        covered_kwh = np.clip(self.energy_kwh - (used_kwh[..., 1:] - flow_kwh), 0, flow_kwh)
        left_kwh = np.maximum(self.energy_kwh - used_kwh[..., 1:], 0)
        return covered_kwh, left_kwh, Used(latest[..., -1], used_kwh[..., -1])

    def by_day(self, kwh: np.ndarray, days: range) -> np.ndarray:
        """[site, side, day]: sums energy over the window that opened on each of these days."""
        shape = *self.window.shape[:2], len(days)
        return np.bincount(self._places(days), kwh[self.window != CLOSED], math.prod(shape)).reshape(shape)

    def at_close(self, kwh: np.ndarray, days: range) -> np.ndarray:
        """[site, side, day]: takes the value of the last slot of the window that opened on each of these days."""
        last = np.zeros((*self.window.shape[:2], len(days)))
        last.reshape(-1)[self._places(days)] = kwh[self.window != CLOSED]  # of several for one place, the last stays
        return last

    def _places(self, days: range) -> np.ndarray:
        """Returns where each open slot belongs in a flattened [site, side, day]."""
        sites, sides, _ = self.window.shape
        place = len(days) * np.arange(sites * sides).reshape(sites, sides, 1) + self.window - days.start
        return place[self.window != CLOSED]


def window_days(slots: Slots, zone: ZoneInfo) -> range:
    """Returns the numbers of the local days on which a window can open that reaches into these slots."""
    days = local_days(slots.starts, zone)
    return range(days.min() - 1, days.max() + 1)
