"""How many passes a shard gets, how firm each is, and how its minimum offers are decided.

The constants were tuned on generated fleets of 17 to 100,000 sites, against the MILP and the dual bound.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from vpp.planning.sweep.descent import Descent, ShardPlan
from vpp.planning.sweep.shard import MARGIN_KW, Shard

# Soft prices let sites move freely; firm ones hold the totals to the limits.
_SOFT, _MIDDLING, _FIRM = 0.2, 0.6, 1.5
_TRIAL_PASSES = 5
_TRIAL_VISITS = 6000
_VISITS_A_FEEDER = 1000
_MOST_FEEDER_PASSES = 16


@dataclass
class Allowance:
    """Cuts passes short once the time is up. The first pass and the repair always run."""

    timer: Callable[[], float]
    deadline: float
    hurried: bool = False

    def ramp(self, first: float, last: float, passes: int) -> Iterator[float]:
        for count, firmness in enumerate(np.geomspace(first, last, passes).tolist() if passes > 1 else [last]):
            if count and self.spent():
                return
            yield firmness

    def spent(self) -> bool:
        self.hurried = self.hurried or self.timer() > self.deadline
        return self.hurried


def find_prices(descent: Descent, passes: int, allowance: Allowance) -> None:
    """With any size of offer allowed."""
    descent.sweeps(allowance.ramp(_SOFT, _MIDDLING, passes))


def decide_minimums(descent: Descent, allowance: Allowance) -> Descent:
    """Round each offer that is below its minimum, then try the closest calls the other way."""
    shared, minimum_kw = descent.shared, descent.shard.minimum_offer_kw
    most_kw, filled = shared.most_offer_kw.copy(), shared.offer_kw / np.maximum(minimum_kw, 1e-9)
    choice = minimum_kw > 0

    def switch(which: Descent, on: np.ndarray) -> None:
        which.shared.least_offer_kw[choice] = (minimum_kw * on)[choice]
        which.shared.most_offer_kw[choice] = (most_kw * on)[choice]

    on = filled >= 0.5
    switch(descent, on)
    close = choice & (filled > 0.1) & (filled < 0.95)
    blocks = {(abs(filled[m, slot] - 0.5), m, shared.block_end[m, slot]) for m, slot in np.argwhere(close)}
    trials = sorted(blocks)[: _TRIAL_VISITS // (_TRIAL_PASSES * len(descent))]
    if trials:
        descent.sweeps(allowance.ramp(_MIDDLING, _MIDDLING, 2 * _TRIAL_PASSES))
    for _, market, end in trials:
        if allowance.spent():
            break
        other, flipped = descent.fork(), on.copy()
        flipped[market] ^= shared.block_end[market] == end
        switch(other, flipped)
        if other.sweeps([_MIDDLING] * _TRIAL_PASSES) < descent.sweeps([_MIDDLING] * _TRIAL_PASSES):
            descent, on = other, flipped
    return descent


def finish(descent: Descent, passes: int, allowance: Allowance) -> ShardPlan:
    """Firm up and repair. An offer that proves out of reach is withdrawn, and the sites planned again without it."""
    descent.sweeps(allowance.ramp(1.5 * _SOFT, _FIRM, passes))
    while True:
        descent.repair()
        shared = descent.shared
        unbacked = (descent.backed_kw() < shared.least_offer_kw - MARGIN_KW) & ~descent.shard.committed
        if not unbacked.any() or allowance.spent():
            return descent.plan(allowance.hurried)
        shared.least_offer_kw[unbacked] = shared.most_offer_kw[unbacked] = 0
        descent.sweeps(allowance.ramp(_MIDDLING, _FIRM, max(passes // 2, 1)))


def plan_shard(shard: Shard, passes: int, seconds: float, timer: Callable[[], float]) -> ShardPlan:
    """From the pilot's prices. Many sites average out in one pass; a small feeder that binds needs more."""
    descent = Descent(shard)
    descent.load_code()
    allowance, shared = Allowance(timer, timer() + seconds), descent.shared
    size = np.bincount(shared.feeder, minlength=len(shared.multiplier))
    needed = np.clip(_VISITS_A_FEEDER // np.maximum(size, 1), passes, max(_MOST_FEEDER_PASSES, passes))
    descent.sweep(_MIDDLING if passes > 1 else _FIRM)
    binds = ((shared.multiplier > 0) | (shared.excess_kw > 0)).any(axis=(1, 2)) & (size > 0)
    needed = np.where(binds, needed, passes)
    total = int(needed.max())
    for turn, firmness in enumerate(allowance.ramp(_MIDDLING, _FIRM, total - 1) if total > 1 else (), start=1):
        descent.sweep(firmness, chosen=(needed > total - turn)[shared.feeder])
    descent.repair()
    return descent.plan(allowance.hurried)


def passes_for(sites: int, visits: int, most: int) -> int:
    return min(max(math.ceil(visits / sites), 1), most)
