"""How much of its life a battery has used, and how much is left."""

from dataclasses import dataclass

import numpy as np

from vpp.model.fleet import Batteries

YEAR_S = 365.25 * 86_400


@dataclass(frozen=True)
class Wear:
    """[battery]. Losses are shares of capacity. A figure is NaN where a rating that it needs is not given."""

    equivalent_cycles: np.ndarray
    cycling_loss: np.ndarray
    calendar_loss: np.ndarray
    remaining_years: np.ndarray  # if it was new at the start, and goes on being used alike

    @property
    def capacity_lost(self) -> np.ndarray:
        return self.cycling_loss + self.calendar_loss


def wear_after(
    batteries: Batteries, equivalent_cycles: np.ndarray, aging_cost: np.ndarray, seconds: np.ndarray | float
) -> Wear:
    """Cycling and time use up one life between them, and capacity fades in step with it.

        life used = aging cost / replacement cost + years / calendar life

    The cost is used, not the count of cycles, because it holds the stress of high power.
    """
    life, years = batteries.life, np.broadcast_to(seconds / YEAR_S, len(batteries))
    with np.errstate(divide="ignore", invalid="ignore"):
        by_cost, by_count = aging_cost / life.replacement_cost, equivalent_cycles / life.equivalent_cycles
        cycling, calendar = np.where(life.replacement_cost > 0, by_cost, by_count), years / life.calendar_years
        remaining_years = np.maximum(years / (cycling + calendar) - years, 0)
    fade = 1 - life.end_capacity
    return Wear(equivalent_cycles, fade * cycling, fade * calendar, remaining_years)
