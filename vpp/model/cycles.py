"""Counts cycles by depth as the state of charge comes in, by the rainflow rule of ASTM E1049."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import rainflow

DEPTH_BINS = 10
_SMALLEST_TURN = 0.025  # above the jitter of a SOC in whole percent that is one out either way
_BACKED_SHARE = 0.5  # of a turn, that the measured energy must account for


@dataclass(frozen=True)
class Cycles:
    """One battery's count so far: the cycles that are final, and the turning points that may yet close more."""

    closed: tuple[float, ...] = (0.0,) * DEPTH_BINS
    residue: tuple[float, ...] = ()

    def after(self, soc: float) -> "Cycles":
        """With one more turning point."""
        turns = (*self.residue, soc)
        found = list(rainflow.extract_cycles(turns))
        final, halves = ([cycle for cycle in found if cycle[2] == count] for count in (1.0, 0.5))
        # A half cycle followed by one as deep can never close, and keeping it would let the residue grow for ever.
        while len(halves) > 1 and halves[0][0] <= halves[1][0]:
            final.append(halves.pop(0))
        residue = (turns[halves[0][3]], *(turns[end] for *_, end in halves)) if halves else (soc,)
        return Cycles(_tallied(self.closed, final), residue)

    def by_depth(self, soc: float) -> tuple[float, ...]:
        """For each tenth of depth, if the history ended at this SOC. What is still open counts as half cycles."""
        return _tallied(self.closed, list(rainflow.extract_cycles((*self.residue, soc))))


@dataclass(frozen=True)
class Swings:
    """[battery]: the rise or fall that each is in. It keeps noise in the SOC from reaching the count."""

    direction: np.ndarray  # 1 is rising, -1 falling, and 0 not yet known
    extreme_soc: np.ndarray  # the furthest it has gone; NaN before the first reading
    stored_since: np.ndarray  # measured since then, as a share of capacity; NaN after a gap

    def after(self, soc: np.ndarray, stored: np.ndarray) -> tuple["Swings", np.ndarray]:
        """Also the turning point that each battery has just left behind, or NaN. `soc` is NaN with no reading."""
        moved, stored_since = soc - self.extreme_soc, self.stored_since + stored
        backed = np.isnan(stored_since) | (np.sign(moved) * stored_since >= _BACKED_SHARE * np.abs(moved))
        further = (self.direction * moved > 0) | np.isnan(self.extreme_soc)
        turned = ~further & (np.abs(moved) > _SMALLEST_TURN) & backed
        swings = Swings(
            np.where(turned, np.sign(moved), self.direction),
            np.where(turned | further, soc, self.extreme_soc),
            np.where(turned | further, 0.0, stored_since),
        )
        return swings, np.where(turned, self.extreme_soc, np.nan)


def _tallied(counts: tuple[float, ...], cycles: Sequence[tuple[float, float, float, int, int]]) -> tuple[float, ...]:
    tally = list(counts)
    for depth, _, count, *_ in cycles:
        if depth > 0:
            tally[min(int(DEPTH_BINS * depth - 1e-9), DEPTH_BINS - 1)] += count
    return tuple(tally)
