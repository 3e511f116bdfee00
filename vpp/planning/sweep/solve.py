"""Plans a fleet by the sweep: find the prices, plan the shards, join them, and offer what the bands back."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from vpp.planning.problem import ESTIMATING, FleetPrices, Problem, Progress, Schedule, Solution, Status
from vpp.planning.replay import TOLERANCE
from vpp.planning.sweep import partition, tuning
from vpp.planning.sweep.descent import Descent, ShardPlan
from vpp.planning.sweep.event_shares import Missed, all_on_feeders, has_shares
from vpp.planning.sweep.gap import estimate_gap
from vpp.planning.sweep.shard import MARGIN_KW, Cutter, OfferBounds, market_of
from vpp.planning.workers import Job, Workers

# Site visits, at about 80 microseconds each; and the most passes, which is what a small fleet gets.
_PILOT_VISITS, _FINISHING_VISITS, _SHARD_VISITS, _MOST_PASSES = 5000, 5000, 30_000, 60
_PASSES_ALONE = 4  # with no prices to find: the kernel, and three closer looks
_MOST_SHARINGS = 2  # of the events, after the first


def solve(
    problem: Problem,
    time_limit_s: float,
    timer: Callable[[], float],
    workers: Workers,
    last_prices: FleetPrices | None,
    progress: Progress,
    estimating: bool = True,
) -> Solution:
    """The same problem and `last_prices` give the same plan, on any number of workers, unless time runs out."""
    problem = all_on_feeders(problem) if problem.events else problem
    deadline = timer() + time_limit_s
    means = _Means(timer, workers, last_prices, progress, estimating)
    cutter = Cutter(problem)
    solution = _solve_shares(cutter, time_limit_s, means)
    if not has_shares(problem):
        return solution

    missed = Missed.by(solution, problem, cutter.limit_kw)
    least_kwh = missed.energy_kwh
    for _ in range(_MOST_SHARINGS):
        if not (least_kwh and missed.short.any()) or deadline - timer() < time_limit_s / 2:
            break
        cutter = Cutter(problem, missed)
        other = _solve_shares(cutter, deadline - timer(), means)
        missed = Missed.by(other, problem, cutter.limit_kw)
        if missed.energy_kwh < least_kwh - TOLERANCE:
            solution, least_kwh = other, missed.energy_kwh
    return solution


class _Means(NamedTuple):
    timer: Callable[[], float]
    workers: Workers
    last_prices: FleetPrices | None
    progress: Progress
    estimating: bool


def _solve_shares(cutter: Cutter, time_limit_s: float, means: _Means) -> Solution:
    """Plans the fleet with each event shared out as the cutter has it."""
    timer, workers, last_prices, progress, estimating = means
    problem = cutter.problem
    bounds, shards = OfferBounds.of(problem), partition.shards(problem.fleet)
    sites = shards[0] if len(shards) == 1 else partition.pilot(problem.fleet)
    prices = _moved_on(problem, last_prices)
    passes = tuning.passes_for(len(sites), _PILOT_VISITS, _MOST_PASSES)
    finishing = tuning.passes_for(len(sites), _FINISHING_VISITS, _MOST_PASSES)
    if last_prices is not None:
        passes = math.ceil(passes / 2)
    if problem.separable:
        passes, finishing = 0, min(finishing, _PASSES_ALONE)
    pilot = Descent(cutter.cut(sites, prices, bounds))
    pilot.load_code()
    progress("Finding prices", 0)
    allowance = tuning.Allowance(timer, timer() + 0.7 * time_limit_s)
    pilot.share_out_budgets()
    if passes:
        tuning.find_prices(pilot, passes, allowance)
    if problem.coupled and len(shards) == 1:  # each shard of a larger fleet starts from the pilot's prices
        pilot = tuning.share_budgets_anew(pilot, passes, allowance)
    unrounded = _prices_of(pilot, prices, problem.price_scale)
    pilot = tuning.decide_minimums(pilot, allowance)

    joined = _Joined(problem)
    if len(shards) == 1:
        joined.add(sites, tuning.finish(pilot, finishing, allowance))
    else:
        prices, bounds = _prices_of(pilot, prices, problem.price_scale), _decided(pilot, bounds)
        passes = tuning.passes_for(len(problem.fleet.sites), _SHARD_VISITS, _MOST_PASSES)
        seconds = (allowance.deadline - timer()) / math.ceil(len(shards) / workers.count)

        def job(members: np.ndarray) -> Job[ShardPlan]:
            return partial(tuning.plan_shard, cutter.cut(members, prices, bounds), passes, seconds, timer)

        for done, (index, plan) in enumerate(workers.run([partial(job, members) for members in shards]), start=1):
            joined.add(shards[index], plan)
            progress("Planning sites", done / len(shards))

    schedule, prices = joined.schedule(), joined.prices(unrounded, withdrawn=pilot.shared.most_offer_kw == 0)
    rounded = ((unrounded.offer_kw > 0) & (unrounded.offer_kw < bounds.minimum_kw)).any()
    gap_cost = None
    if estimating:
        progress(ESTIMATING, 0)
        with suppress(Exception):  # the plan does not depend on the estimate, and says that its gap is unknown
            gap_cost = estimate_gap(cutter, schedule, [prices, unrounded] if rounded else [prices], timer)
    band_price = {product.rules.name: prices.band[market_of(product)] for product in problem.products}
    status: Status = "time_limit" if joined.hurried or allowance.hurried else "feasible"
    return Solution(
        schedule,
        joined.worth_per_kwh,
        "sweep",
        status,
        gap_cost,
        True,
        replace(prices, band=unrounded.band),
        band_price,
        nomination_price=prices.nomination,
    )


def _moved_on(problem: Problem, last: FleetPrices | None) -> FleetPrices:
    """The last plan's prices on this plan's slots. A slot that is new takes the price of the latest before it."""
    slots, feeders = problem.slots, len(problem.fleet.feeders)
    if last is None or len(last.feeder) != feeders:
        return FleetPrices(slots.start, np.zeros((feeders, 2, len(slots))), *np.zeros((2, 2, len(slots))))
    old = np.clip(np.round((slots.starts - last.start) / slots.step_s).astype(int), 0, last.band.shape[1] - 1)
    offer_kw = last.offer_kw[:, old]
    for product in problem.products:  # an offer is the same through a block
        offer_kw[market_of(product)] = offer_kw[market_of(product), product.first_slot[product.block]]
    nomination = None if last.nomination is None else last.nomination[old]
    return FleetPrices(slots.start, last.feeder[..., old], last.band[:, old], offer_kw, nomination)


def _prices_of(pilot: Descent, before: FleetPrices, scale: float) -> FleetPrices:
    """A feeder outside the pilot keeps its prices, or with none takes those of the pilot's middling feeder."""
    shard, shared, feeder = pilot.shard, pilot.shared, before.feeder.copy()
    if len(shard.feeders):
        found = scale * shared.multiplier[: len(shard.feeders)]
        if not feeder.any():
            feeder[:] = np.median(found, axis=0)
        feeder[shard.feeders] = found
    offer_kw, nomination = shared.offer_kw / shard.market_share, _nomination_price(shared.sold_multiplier, scale)
    return FleetPrices(before.start, feeder, scale * shared.multiplier[-1], offer_kw, nomination)


def _nomination_price(multiplier: np.ndarray, scale: float) -> np.ndarray | None:
    """The multiplier is a charge on selling too much, so it takes from the wholesale price."""
    return -scale * multiplier if len(multiplier) else None


def _decided(pilot: Descent, bounds: OfferBounds) -> OfferBounds:
    """An offer that is well above its minimum is left free, so that no shard has to supply it at a loss."""
    offered = pilot.shared.most_offer_kw > 0
    near = pilot.shared.offer_kw < 2 * pilot.shard.minimum_offer_kw
    return replace(
        bounds, least_kw=bounds.least_kw + bounds.minimum_kw * (offered & near), most_kw=bounds.most_kw * offered
    )


class _Joined:
    """The shards' plans in the fleet's own rows."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        shape = len(problem.fleet.batteries), len(problem.slots)
        self._battery_kw, self._curtailed_kw = np.empty(shape), np.empty(problem.pv_kw.shape)
        self._band_kw = {product.rules.name: np.empty(shape) for product in problem.products}
        self._shares: dict[int, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}
        self._sold_multipliers: dict[int, np.ndarray] = {}
        self.worth_per_kwh = np.empty(shape, dtype=np.float32)
        self.hurried = False

    def add(self, sites: np.ndarray, plan: ShardPlan) -> None:
        rows, scale = self._problem.fleet.battery_rows(sites), self._problem.price_scale
        self._battery_kw[rows], self._curtailed_kw[sites] = plan.battery_kw, plan.curtailed_kw
        self.worth_per_kwh[rows] = scale * plan.worth
        for product in self._problem.products:
            self._band_kw[product.rules.name][rows] = plan.band_kw[market_of(product)]
        feeder_price = scale * plan.feeder_share[:, None, None] * plan.multiplier[: len(plan.feeders)]
        self._shares[int(sites[0])] = plan.feeders, feeder_price, scale * plan.market_share * plan.multiplier[-1]
        self._sold_multipliers[int(sites[0])] = plan.market_share * plan.sold_multiplier
        self.hurried |= plan.hurried

    def schedule(self) -> Schedule:
        """Offer what the bands back, and drop the bands that no offer needs."""
        offer_kw = {}
        for product in self._problem.products:
            rules, band_kw = product.rules, self._band_kw[product.rules.name]
            total_kw = band_kw.sum(axis=0)
            backed_kw = np.minimum.reduceat(total_kw, product.first_slot)
            reaches = backed_kw >= max(rules.min_offer_kw - MARGIN_KW, 10 * MARGIN_KW)
            chosen_kw = np.clip(backed_kw, rules.min_offer_kw, rules.max_offer_kw) * reaches
            offer_kw[rules.name] = np.where(product.open, chosen_kw, np.minimum(backed_kw, product.committed_kw))
            band_kw *= np.minimum(offer_kw[rules.name][product.block] / np.maximum(total_kw, 1e-9), 1)
        return Schedule(self._battery_kw, self._curtailed_kw, self._band_kw, offer_kw)

    def prices(self, unrounded: FleetPrices, withdrawn: np.ndarray) -> FleetPrices:
        """The mean over the shards. A block that was rounded down to no offer keeps the price that it had before."""
        feeder, band = np.zeros_like(unrounded.feeder), np.zeros_like(unrounded.band)
        for _, (feeders, feeder_price, band_price) in sorted(self._shares.items()):
            feeder[feeders] += feeder_price
            band += band_price
        sold_multiplier = np.sum([each for _, each in sorted(self._sold_multipliers.items())], axis=0)
        nomination = _nomination_price(sold_multiplier, self._problem.price_scale)
        return replace(unrounded, feeder=feeder, band=np.where(withdrawn, unrounded.band, band), nomination=nomination)
