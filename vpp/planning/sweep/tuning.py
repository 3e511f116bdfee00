"""How many passes a shard gets, how firm each is, and how its minimum offers are decided.

The constants were tuned on generated fleets of 17 to 100,000 sites, against the MILP and the dual bound.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from vpp.planning.sweep.descent import Descent, ShardPlan, by_block
from vpp.planning.sweep.shard import MARGIN_KW, Shard

# Soft prices let sites move freely; firm ones hold the totals to the limits.
_SOFT, _MIDDLING, _FIRM = 0.2, 0.6, 1.5
# Finishing passes also look ever more closely round each schedule, which takes two thirds off the kernel's loss.
_WIDTHS = (1.0, 0.3, 1.0, 0.3, 1.0, 0.3, 0.05, 0.003)
# Of the passes that found the prices. Against the MILP on 130 fleets of one or two homes, these halved the loss.
_PASSES_FOR_A_SHARING, _PASSES_FOR_A_TOLL = 20, 6
_PASSES_ON_AN_ALLOTMENT = 4
_TRIAL_PASSES = 5
_TRIAL_VISITS = 20_000
_LEAST_STAKE = 2e-4  # of the markets' revenue
_VISITS_A_FEEDER = 1000
_MOST_FEEDER_PASSES = 16
_INSISTING = (6.0, 30.0)  # the firmness that each round ends at; a third, firmer one kept no more limits
_INSISTING_VISITS, _FEWEST_INSISTING_PASSES, _MOST_INSISTING_PASSES = 2000, 8, 120
_WORTH_INSISTING = 1e-3  # of the excess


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


def share_budgets_anew(descent: Descent, passes: int, allowance: Allowance) -> Descent:
    """Follows `find_prices`, since the budgets were shared out before it. The cheaper allotment is kept each time."""

    def cost(which: Descent) -> float:
        found = which.sweeps(allowance.ramp(_SOFT, _MIDDLING, math.ceil(passes / 2)))
        return found + which.uncounted_cost()

    for _ in range(math.ceil(passes / _PASSES_FOR_A_SHARING) if descent.shard.budgets else 0):
        if allowance.spent():
            break
        other = descent.with_budgets_shared_anew([_MIDDLING] * math.ceil(passes / _PASSES_FOR_A_TOLL))
        descent = min(descent, other, key=cost)
        descent.share_out_what_is_left()
    return descent


def decide_minimums(descent: Descent, allowance: Allowance) -> Descent:
    """Round each offer that is below its minimum, then try the other way those with the most at stake."""
    shared, minimum_kw = descent.shared, descent.shard.minimum_offer_kw
    most_kw, free_kw, choice = shared.most_offer_kw.copy(), shared.offer_kw.copy(), minimum_kw > 0
    filled = free_kw / np.maximum(minimum_kw, 1e-9)

    def switch(which: Descent, on: np.ndarray) -> Descent:
        which.shared.least_offer_kw[choice] = (minimum_kw * on)[choice]
        which.shared.most_offer_kw[choice] = (most_kw * on)[choice]
        return which

    on = filled >= 0.5
    switch(descent, on)
    if not (choice & (filled > 0.05) & (filled < 1)).any():
        return descent
    descent.sweeps(allowance.ramp(_MIDDLING, _MIDDLING, 2 * _TRIAL_PASSES))

    tried = np.zeros_like(on)
    for _ in range(_TRIAL_VISITS // (2 * _TRIAL_PASSES * len(descent))):
        # An offer held at its minimum may cost more than it pays; one that was dropped may be worth its pay.
        margin = by_block(np.add, descent.shared.multiplier[-1] - shared.pay, shared.block_end)
        at_minimum = descent.shared.offer_kw <= minimum_kw
        stake = (
            np.where(on, margin * at_minimum * np.maximum(1 - filled, 0.1), -margin * (filled + 0.02) ** 2) * minimum_kw
        )
        stake = np.where(choice & ~tried, stake, 0)
        market, slot = np.unravel_index(np.argmax(stake), stake.shape)
        if stake[market, slot] <= _LEAST_STAKE * float((shared.pay * free_kw).sum()) or allowance.spent():
            break
        block = np.zeros_like(on)
        block[market] = shared.block_end[market] == shared.block_end[market, slot]
        other, tried = switch(descent.fork(), on ^ block), tried | block
        if other.sweeps([_MIDDLING] * _TRIAL_PASSES) < descent.sweeps([_MIDDLING] * _TRIAL_PASSES):
            descent, on = other, on ^ block
    return switch(descent, on & (descent.backed_kw() > 0.9 * minimum_kw))


def finish(descent: Descent, passes: int, allowance: Allowance) -> ShardPlan:
    """Firm up and repair. An offer that proves out of reach is withdrawn, and the sites planned again without it."""
    for count, firmness in enumerate(allowance.ramp(1.5 * _SOFT, _FIRM, passes)):
        descent.sweep(firmness, width=_WIDTHS[(count - passes) % len(_WIDTHS)])
        if count % _PASSES_ON_AN_ALLOTMENT == 0:
            descent.share_out_what_is_left()
    while True:
        descent.repair()
        shared = descent.shared
        unbacked = (descent.backed_kw() < shared.least_offer_kw - MARGIN_KW) & ~descent.shard.committed
        if not unbacked.any() or allowance.spent():
            return _insisting(descent, allowance).with_peaks_yielding().plan(allowance.hurried)
        shared.least_offer_kw[unbacked] = shared.most_offer_kw[unbacked] = 0
        descent.sweeps(allowance.ramp(_MIDDLING, _FIRM, max(passes // 2, 1)))


def plan_shard(shard: Shard, passes: int, seconds: float, timer: Callable[[], float]) -> ShardPlan:
    """From the pilot's prices. Many sites average out in one pass; a small feeder that binds needs more."""
    descent = Descent(shard)
    descent.load_code()
    allowance, shared = Allowance(timer, timer() + seconds), descent.shared
    descent.share_out_budgets()
    size = np.bincount(shared.feeder, minlength=len(shared.multiplier))
    needed = np.clip(_VISITS_A_FEEDER // np.maximum(size, 1), passes, max(_MOST_FEEDER_PASSES, passes))
    descent.sweep(_MIDDLING if passes > 1 else _FIRM)
    binds = ((shared.multiplier > 0) | (shared.excess_kw > 0)).any(axis=(1, 2)) & (size > 0)
    needed = np.where(binds, needed, passes)
    total = int(needed.max())
    for turn, firmness in enumerate(allowance.ramp(_MIDDLING, _FIRM, total - 1) if total > 1 else (), start=1):
        descent.sweep(firmness, chosen=(needed > total - turn)[shared.feeder])
    descent.repair()
    return _insisting(descent, allowance).with_peaks_yielding().plan(allowance.hurried)


def _insisting(descent: Descent, allowance: Allowance) -> Descent:
    """Follows the repair, in which a site acts alone. If a limit is still missed, firmer prices move several."""
    excess_kw, chosen = descent.excess_kw()
    passes = min(_INSISTING_VISITS // max(int(chosen.sum()), 1), _MOST_INSISTING_PASSES)
    if not chosen.any() or passes < _FEWEST_INSISTING_PASSES:
        return descent
    trial = descent.with_cheap_peaks(chosen)
    for firmest in _INSISTING:
        if allowance.spent() or excess_kw == 0:
            break
        for count, firmness in enumerate(allowance.ramp(_FIRM, firmest, passes)):
            trial.sweep(firmness, chosen, width=_WIDTHS[(count - passes) % len(_WIDTHS)])
        repaired = trial.fork()
        repaired.repair()
        if (left_kw := repaired.excess_kw()[0]) < excess_kw * (1 - _WORTH_INSISTING):
            descent, excess_kw = repaired, left_kw
    return descent


def passes_for(sites: int, visits: int, most: int) -> int:
    return min(max(math.ceil(visits / sites), 1), most)
