"""Describes the first slot of a plan that is made after that slot has begun."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Underway:
    """A problem's powers in such a slot are those from now on, since control keeps a limit at every moment.

    A flexible load's cell stays a mean over the whole slot, since it stands for energy. So 1 kW in a slot of which a
    third is left is 3 kW from now on.
    """

    left_share: float  # of the slot
    drawn_kw: np.ndarray  # [site]: what its flexible loads have already added to the slot's mean, and so to its peak
    surge_kw: np.ndarray  # [site]: see `Problem.surge_kw`

    def __getitem__(self, sites: np.ndarray) -> "Underway":
        return Underway(self.left_share, self.drawn_kw[sites], self.surge_kw[sites])
