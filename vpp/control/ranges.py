"""The range of power that is left to each battery, which each rank narrows in turn."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from vpp.model.rank import Rule
from vpp_drivers.law import Bands, Room, clip

NEGLIGIBLE_KW = 1e-3


class Claim(NamedTuple):
    """What one rule asks of each battery's base power. An end is infinite where it asks nothing."""

    rule: Rule
    low_kw: np.ndarray | float = -np.inf
    high_kw: np.ndarray | float = np.inf


@dataclass(frozen=True)
class Range:
    """Each end, as [battery], with the `Rule` that set it."""

    low_kw: np.ndarray
    high_kw: np.ndarray
    low_by: np.ndarray
    high_by: np.ndarray

    @property
    def room(self) -> Room:
        return Room(-self.low_kw, self.high_kw)

    def narrowed(self, claim: Claim) -> "Range":
        """Grants as much of the claim as lies inside. Beyond that, the rule that stands in its way is the one named."""
        undecided = self.high_kw > self.low_kw
        low_by = np.where(undecided & (claim.low_kw >= self.low_kw), claim.rule.value, self.low_by)
        high_by = np.where(undecided & (claim.high_kw <= self.high_kw), claim.rule.value, self.high_by)
        return Range(
            clip(claim.low_kw, self.low_kw, self.high_kw),
            clip(claim.high_kw, self.low_kw, self.high_kw),
            np.where(claim.low_kw > self.high_kw + NEGLIGIBLE_KW, self.high_by, low_by),
            np.where(claim.high_kw < self.low_kw - NEGLIGIBLE_KW, self.low_by, high_by),
        )

    def rule_at(self, power_kw: np.ndarray, pull_kw: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
        """Returns the rule of the end that holds each battery back. `pull_kw` says which way it would go if free."""
        at_low, at_high = power_kw <= self.low_kw + NEGLIGIBLE_KW, power_kw >= self.high_kw - NEGLIGIBLE_KW
        held_up = at_low & (at_high | (pull_kw < -NEGLIGIBLE_KW))
        return np.where(at_high & (pull_kw > NEGLIGIBLE_KW), self.high_by, np.where(held_up, self.low_by, otherwise))


@dataclass(frozen=True)
class Setting:
    """Each battery's base power, and the `Rule` that decided it."""

    power_kw: np.ndarray
    bound_by: np.ndarray


def granted(bands: Bands, claims: Sequence[Claim]) -> Bands:
    """Returns the bands inside the claims, which are in rank order. Where two claims clash, the earlier one wins."""
    if not claims:
        return bands
    min_kw, max_kw = bands.min_kw, bands.max_kw
    for claim in reversed(claims):
        min_kw = clip(min_kw, claim.low_kw, claim.high_kw)
        max_kw = clip(max_kw, claim.low_kw, claim.high_kw)
    return replace(bands, min_kw=min_kw, max_kw=max_kw)
