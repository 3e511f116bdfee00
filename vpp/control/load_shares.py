"""Shares too little room among flexible loads, so that each still has its need by the time that its window closes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vpp.control.ranges import NEGLIGIBLE_KW
from vpp.model.loads import Loads
from vpp.planning.loads.room import sum_before


@dataclass(frozen=True)
class Demand:
    """What the loads ask for. Each array is [load]."""

    loads: Loads
    wanted_kw: np.ndarray
    even_kw: np.ndarray  # the even power that would meet its need in time; NaN outside its window
    closes: np.ndarray  # its window; likewise
    fixed: np.ndarray  # it is an unbroken run that has begun
    waits: np.ndarray  # it is off
    slack_kw: float  # no load is slowed for a room that is passed by less

    def in_turn_kw(self, group: np.ndarray, power_kw: np.ndarray, room_kw: np.ndarray) -> np.ndarray:
        """Returns the part of each load's power that its group's room covers, if each takes all that it can."""
        return np.clip(room_kw[group] - self._before_kw(group, power_kw), 0, power_kw)

    def fitted_kw(
        self, power_kw: np.ndarray, group: np.ndarray, room_kw: np.ndarray, free_kw: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """Lowers the loads until each group fits its room. The first `free_kw` of a load takes no room.

        Each load gets its least power in turn. Those that got it then get their even power, the most urgent first,
        and share the rest by what more they want.
        """

        def total_kw(values: np.ndarray) -> np.ndarray:
            return np.bincount(group, values, len(room_kw))

        asked_kw = np.maximum(power_kw - free_kw, 0)
        over = total_kw(asked_kw) > room_kw + self.slack_kw
        if not over.any():
            return power_kw
        least_kw = np.where(self.fixed, asked_kw, np.clip(self.loads.min_kw - free_kw, 0, asked_kw))
        runs = self._runs(least_kw, group, room_kw - total_kw(least_kw * self.fixed))
        given_kw = least_kw * runs
        due_kw = np.clip(np.nan_to_num(self.even_kw) - free_kw, least_kw, asked_kw) * runs
        given_kw += _shared_kw(due_kw - given_kw, group, room_kw - total_kw(given_kw), self._rank)
        given_kw += _shared_kw(asked_kw * runs - given_kw, group, room_kw - total_kw(given_kw), 0)
        return np.where(over[group], (power_kw - asked_kw + given_kw) * runs, power_kw)

    @cached_property
    def _rank(self) -> np.ndarray:
        """[load]: its urgency, from zero. One that must have its need comes before any that may be shed."""
        by_closing = np.unique(self.closes, return_inverse=True)[1]
        return by_closing + len(self.loads) * np.isfinite(self.loads.shed_price)

    @cached_property
    def _turn(self) -> np.ndarray:
        """The loads' rows in the order of serving. Of two equals, the one that runs is first, so they never swap."""
        return np.lexsort((self.waits, self._rank, ~self.fixed))

    def _before_kw(self, group: np.ndarray, power_kw: np.ndarray) -> np.ndarray:
        """Returns the summed power of the loads that are served before each one in its group."""
        summed_kw = np.empty(len(power_kw))
        summed_kw[self._turn] = sum_before(group[self._turn], power_kw[self._turn])
        return summed_kw

    def _runs(self, least_kw: np.ndarray, group: np.ndarray, room_kw: np.ndarray) -> np.ndarray:
        """[load]: its least power fits, in its turn, into the room that the begun runs leave."""
        least_kw = least_kw * ~self.fixed
        left_kw = np.maximum(room_kw, 0)[group] + self.slack_kw
        fits_alone = least_kw <= left_kw
        return (least_kw == 0) | (self._before_kw(group, least_kw * fits_alone) + least_kw <= left_kw)


def _shared_kw(wanted_kw: np.ndarray, group: np.ndarray, room_kw: np.ndarray, rank: np.ndarray | int) -> np.ndarray:
    """Gives each group's room to one rank after another. Loads of one rank share it in proportion to their wishes."""
    ranks = np.max(rank) + 1
    tiers, tier = np.unique(group * ranks + rank, return_inverse=True)
    tier_kw = np.bincount(tier, wanted_kw)
    left_kw = room_kw[tiers // ranks] - sum_before(tiers // ranks, tier_kw)
    return wanted_kw * np.clip(left_kw / np.maximum(tier_kw, NEGLIGIBLE_KW), 0, 1)[tier]
