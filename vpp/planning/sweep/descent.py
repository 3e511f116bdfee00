"""The state of one shard while it is planned, and the steps that improve it."""

import copy
import itertools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from vpp.model.allowances import CLOSED
from vpp.planning.replay import TOLERANCE
from vpp.planning.sweep.budgets import Response, allotted, allotted_by_search, uncounted_cost
from vpp.planning.sweep.loops.arrays import (
    COMMITMENT_PENALTY,
    LIMIT_PENALTY,
    MINIMUM_OFFER_PENALTY,
    UNLIMITED,
    Inputs,
    Mode,
    Paths,
    Scratch,
)
from vpp.planning.sweep.loops.passes import MISSED_KW, Shared, Trial, price_pass, priced_costs, repair_pass
from vpp.planning.sweep.shard import MARGIN_KW, Shard

_POLISHED_SITES = 200
_POLISHING_PASSES = 2
_MOST_REPAIR_PASSES = 6
_TURNS_FOR_A_TOLL = 6  # at most, of a site with several batteries or a peak charge
_COMMITMENT_WEIGHT = 0.1  # against a limit, as in the MILP
_CHEAP_PEAK = LIMIT_PENALTY / 8
_PEAKS_THAT_RISE = 4  # times what is missing, over all sites, since only some of them can help


@dataclass(frozen=True)
class ShardPlan:
    """Prices are in shares of the largest."""

    battery_kw: np.ndarray
    band_kw: tuple[np.ndarray, np.ndarray]
    curtailed_kw: np.ndarray
    worth: np.ndarray
    multiplier: np.ndarray
    sold_multiplier: np.ndarray
    feeders: np.ndarray
    feeder_share: np.ndarray
    market_share: float
    hurried: bool


class Descent:
    def __init__(self, shard: Shard) -> None:
        self.shard = shard
        self.shared = Shared(*(column.copy() for column in shard.shared))
        self._inputs = shard.inputs.writable()
        self._paths = Paths.at_rest(self._inputs)
        self._worth = np.zeros(self._paths.regulation_kw.shape, dtype=np.float32)
        self._scratch = Scratch.of(self._inputs)
        self._rng = np.random.default_rng(0)
        self._turn = 0

    def __len__(self) -> int:
        return len(self.shared.feeder)

    def load_code(self) -> None:
        """Passes over no sites, so that compiling is not counted as time spent planning."""
        inputs, paths, nobody = self._inputs, self._paths, np.zeros(0, dtype=np.int64)
        price_pass(inputs, nobody, paths, self._worth, self.shared, Mode(0), self._scratch)
        repair_pass(inputs, nobody, paths, self.shared, Mode(0), False, self._scratch)
        priced_costs(inputs, paths, Trial(nobody, np.zeros((0, 4, 0)), np.zeros((0, 2))), Mode(0), self._scratch)

    def share_out_budgets(self) -> None:
        """Allots each site's allowances and PV credit to its slots, at the present prices."""
        if not (budgets := self.shard.budgets):
            return
        inputs, trial = self.shard.inputs.writable(), self._trial_of_budgets(_TURNS_FOR_A_TOLL)
        paths, scratch, turns = Paths.at_rest(inputs), Scratch.of(inputs), itertools.count(step=_TURNS_FOR_A_TOLL)

        def respond(tolled: Inputs) -> Response:
            priced_costs(tolled, paths, trial, Mode(next(turns)), scratch)
            return _response(tolled, paths, trial)

        self._inputs = allotted_by_search(inputs, budgets, respond)

    def with_budgets_shared_anew(self, firmnesses: list[float]) -> "Descent":
        """Returns a fork whose budgets are allotted by how the sites together answer each toll, in these passes.

        A few sites move the prices themselves, so what each would do at fixed prices misleads.
        """
        trying, other = self.fork(), self.fork()
        trial, scratch = self._trial_of_budgets(turns=0), Scratch.of(self._inputs)

        def respond(tolled: Inputs) -> Response:
            trying._inputs = tolled
            trying.sweeps(firmnesses)
            priced_costs(tolled, trying._paths, trial, Mode(0), scratch)
            return _response(tolled, trying._paths, trial)

        other._inputs = allotted_by_search(self.shard.inputs.writable(), self.shard.budgets, respond)
        return other

    def share_out_what_is_left(self) -> None:
        """Allots each slot what it uses now, and spreads the rest of each budget anew."""
        if budgets := self.shard.budgets:
            grid_kw, cut_kw = self._paths.at_meters_kw(self._inputs)
            flows_kw = [budget.flow_kw(grid_kw, cut_kw) for budget in budgets]
            self._inputs = allotted(self.shard.inputs.writable(), budgets, flows_kw, cut_kw)

    def uncounted_cost(self) -> float:
        """What the budgets' allotment leaves out of the cost that `sweep` returns."""
        grid_kw = self._paths.at_meters_kw(self._inputs)[0]
        return float(uncounted_cost(self._inputs, self.shard.budgets, grid_kw).sum())

    def _trial_of_budgets(self, turns: int) -> Trial:
        """The sites that have a budget, at the present prices."""
        multiplier, budgets = self.shared.multiplier, self.shard.budgets
        sites = np.flatnonzero(np.any([(budget.window != CLOSED).any(axis=1) for budget in budgets], axis=0))
        price = np.concatenate([multiplier[self.shared.feeder[sites]], multiplier[np.full(len(sites), -1)]], axis=1)
        return Trial(sites, price, np.empty((len(sites), 2)), turns)

    def fork(self) -> "Descent":
        other = copy.copy(self)
        other.shared, other._paths, other._rng = copy.deepcopy((self.shared, self._paths, self._rng))
        other._worth = self._worth.copy()
        return other

    def sweep(self, firmness: float, chosen: np.ndarray | None = None, width: float = 1.0) -> float:
        """One pass over all sites, or the chosen ones. After all, it returns the cost with each excess at its price."""
        order = self._rng.permutation(len(self))
        order = order if chosen is None else order[chosen[order]]
        shared, mode = self.shared, Mode(self._turn, firmness=float(firmness), width=width)
        cost = price_pass(self._inputs, order, self._paths, self._worth, shared, mode, self._scratch)
        self._turn += 1
        stiffness = firmness * shared.stiffness[..., None]
        excess_kw = np.maximum(shared.excess_kw, -shared.multiplier / stiffness)
        charged = excess_kw * (shared.multiplier + stiffness * excess_kw / 2)
        missed = shared.sold_multiplier @ shared.oversold_kw
        return cost + float(missed + charged.sum() - (shared.pay * shared.offer_kw).sum())

    def sweeps(self, firmnesses: Iterable[float]) -> float:
        cost = 0.0
        for firmness in firmnesses:
            cost = self.sweep(firmness)
        return cost

    def backed_kw(self) -> np.ndarray:
        """[market, slot]: the least that the bands add up to in the slot's block."""
        shared = self.shared
        return by_block(np.minimum, shared.offer_kw - shared.excess_kw[-1], shared.block_end)

    def repair(self) -> None:
        """Bring every feeder within its limit and back every offer that must be made, at the least cost in sight.

        A feeder that is still worse off than with no batteries is put to rest, which always keeps its limits.
        """
        shared = self.shared
        multiplier = shared.multiplier.copy()
        at_least = (shared.least_offer_kw > 0) & (shared.offer_kw <= 1.05 * shared.least_offer_kw)
        penalty = np.where(self.shard.committed, COMMITMENT_PENALTY, MINIMUM_OFFER_PENALTY)
        # A kW missing from one slot loses the pay of the whole block.
        block_pay = np.maximum(by_block(np.add, shared.pay, shared.block_end), 0)
        shared.multiplier[:-1], shared.multiplier[-1] = LIMIT_PENALTY, np.where(at_least, penalty, block_pay)
        for _ in range(_POLISHING_PASSES):
            self._repair_pass(self._rng.permutation(len(self))[:_POLISHED_SITES], everyone=True)

        before_kw = np.inf
        for count in range(_MOST_REPAIR_PASSES):
            if count < _MOST_REPAIR_PASSES / 2:  # later passes are left to take up what this adds to a feeder
                self._curtail_to_limits()
            lowered_kw = np.clip(self.backed_kw(), shared.least_offer_kw, shared.offer_kw)
            shared.excess_kw[-1] += lowered_kw - shared.offer_kw
            shared.offer_kw[:] = lowered_kw
            shared.multiplier[-1] = np.where(
                (lowered_kw <= shared.least_offer_kw) & (lowered_kw > 0), penalty, block_pay
            )
            left_kw = np.maximum(shared.excess_kw - MARGIN_KW / 2, 0).sum()
            left_kw += np.maximum(np.abs(shared.oversold_kw) - MISSED_KW, 0).sum()
            if left_kw == 0 or (left_kw > 0.98 * before_kw and not self._breached().any()):
                break
            before_kw = left_kw
            self._repair_pass(self._rng.permutation(len(self)), everyone=False)
        shared.multiplier[:] = multiplier

    def with_peaks_yielding(self) -> "Descent":
        """Follows `repair`. Lets the sites' peaks rise by what a commitment lacks, if that helps to keep it."""
        inputs, missing_kw = self._inputs, self._missing_kw()
        if missing_kw.max() <= TOLERANCE or not inputs.peak[:, 0].any():
            return self
        grid_kw, charged = self._paths.at_meters_kw(inputs)[0], inputs.charged if len(inputs.charged) else 1
        highest_kw = [(grid_kw * (charged == month)).max(axis=1) for month in range(1, inputs.peak.shape[1])]
        rise_kw = missing_kw.max() * min(_PEAKS_THAT_RISE / len(self), 1) + MARGIN_KW
        level_kw = np.maximum(inputs.peak[:, 1:], np.column_stack(highest_kw)) + rise_kw
        other = self.fork()
        other._inputs = inputs._replace(peak=np.column_stack([inputs.peak[:, 0], level_kw]))
        other.repair()
        return other if other._missing_kw().sum() < missing_kw.sum() / 2 else self

    def excess_kw(self) -> tuple[float, np.ndarray]:
        """Returns the sum of all flows beyond their limits, and the sites that could do something about them.

        A commitment that is missed counts too, by its lower rank.
        """
        inputs, shared = self._inputs, self.shared
        grid_kw = self._paths.at_meters_kw(inputs)[0]
        own_kw = np.maximum(grid_kw - inputs.import_limit_kw, -grid_kw - inputs.export_limit_kw)
        own_kw = np.maximum(own_kw - TOLERANCE, 0).sum(axis=1)
        of_feeders_kw = np.maximum(shared.excess_kw[:-1] - TOLERANCE, 0).sum(axis=(1, 2))
        of_feeders_kw += UNLIMITED * self._breached()[:-1]  # it would be put to rest, which is worse than any excess
        # With one battery and nothing but its own prices, a site has already done all that it can.
        torn = (inputs.peak[:, 0] > 0) | (np.diff(inputs.first_battery) > 1)
        torn |= shared.multiplier.max(axis=(1, 2))[shared.feeder] > 0
        unbacked_kw = _COMMITMENT_WEIGHT * np.maximum(self._missing_kw() - TOLERANCE / 2, 0).sum()
        chosen = (of_feeders_kw > 0)[shared.feeder] | (torn & (own_kw > 0)) | (unbacked_kw > 0)
        return float(own_kw.sum() + of_feeders_kw.sum() + unbacked_kw), chosen

    def with_cheap_peaks(self, chosen: np.ndarray) -> "Descent":
        """Returns a fork in which these sites would raise their peaks sooner than break a limit."""
        other, peak = self.fork(), self._inputs.peak.copy()
        peak[chosen, 0] = np.minimum(peak[chosen, 0], _CHEAP_PEAK)
        other._inputs = self._inputs._replace(peak=peak)
        return other

    def _missing_kw(self) -> np.ndarray:
        """[market, slot]"""
        return np.maximum(self.shared.least_offer_kw - self.backed_kw(), 0) * self.shard.committed

    def plan(self, hurried: bool) -> ShardPlan:
        inputs, paths, shard = self._inputs, self._paths, self.shard
        resting = self._breached()[self.shared.feeder]
        rows = np.repeat(resting, np.diff(inputs.first_battery))
        paths.energy[rows] = inputs.resting_energy[rows]
        paths.regulation_kw[rows] = paths.reserve_kw[rows] = paths.curtailed_kw[resting] = 0

        return ShardPlan(
            paths.power_kw(inputs),
            (paths.regulation_kw, paths.reserve_kw),
            paths.at_meters_kw(inputs)[1],
            self._worth,
            self.shared.multiplier,
            self.shared.sold_multiplier,
            shard.feeders,
            shard.feeder_share,
            shard.market_share,
            hurried,
        )

    def _curtail_to_limits(self) -> None:
        """A part of a step can leave some watts over a site's export limit, too few to be worth another step."""
        inputs, shared = self._inputs, self.shared
        grid_kw, cut_kw = self._paths.at_meters_kw(inputs)
        more_kw = np.maximum(np.minimum(-grid_kw - inputs.export_limit_kw, inputs.curtailable_kw - cut_kw), 0)
        sites = np.flatnonzero(more_kw.max(axis=1) > TOLERANCE / 2)
        self._paths.curtailed_kw[sites] = cut_kw[sites] + more_kw[sites]
        np.add.at(shared.excess_kw, shared.feeder[sites], more_kw[sites, None] * np.array([[1], [-1]]))

    def _breached(self) -> np.ndarray:
        """[group]. The shards' shares of the rounding that is let through add up to half the replay's tolerance."""
        rounding_kw = np.append(self.shard.feeder_share, [1, 1])[:, None, None] * TOLERANCE / 2
        return (self.shared.excess_kw > self.shared.allowed_kw + rounding_kw).any(axis=(1, 2))

    def _repair_pass(self, order: np.ndarray, everyone: bool) -> None:
        repair_pass(
            self._inputs, order, self._paths, self.shared, Mode(self._turn, repairing=True), everyone, self._scratch
        )
        self._turn += 1


def _response(inputs: Inputs, paths: Paths, trial: Trial) -> Response:
    return Response(*paths.at_meters_kw(inputs), np.bincount(trial.sites, trial.costs[:, 1], len(inputs.net_kw)))


def by_block(reduce: np.ufunc, values: np.ndarray, block_end: np.ndarray) -> np.ndarray:
    """Reduce [market, slot] values over each block, and give every slot its block's result."""
    result = np.empty_like(values)
    for market, ends in enumerate(block_end):
        _, first, block = np.unique(ends, return_index=True, return_inverse=True)
        result[market] = reduce.reduceat(values[market], first)[block]
    return result
