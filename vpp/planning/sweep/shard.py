"""Cuts a shard from a problem: some sites, with their share of each feeder and market."""

from dataclasses import dataclass

import numpy as np

from vpp.model.fleet import NO_FEEDER, Fleet
from vpp.model.inverter import cut_kw
from vpp.model.products import Product
from vpp.planning.problem import FleetPrices, Problem
from vpp.planning.sweep.budgets import Budget, budgets_of
from vpp.planning.sweep.event_shares import Missed, feeder_limits_kw
from vpp.planning.sweep.loops.arrays import UNLIMITED, Inputs
from vpp.planning.sweep.loops.passes import Shared
from vpp.planning.window import Window, way_back

MARGIN_KW = 1e-4  # each shard aims this far inside its limits, so that their rounding cannot add up to a breach
# In a larger group the noise of single sites averages out, so its prices can move faster and finish in one pass.
_CROWD = 50
_SOLD_STEP = 4.0  # against the MILP on 20 and 150 homes, a step of 1 lost up to 1.7 % of the value and this 0.1 %
# Against the MILP on 60 fleets of 0.1 to 1,000 kWh, shares from 0.25 to 0.5 lost a third of what 1 did.
_SHARE_OF_ROOM, _STRIDE = 0.4, 0.5
_SLACK_KW = -1e6  # the excess of a limit that does not exist


def market_of(product: Product) -> int:
    """Returns its row in the arrays of products: first the one that goes both ways, and then the one that goes up."""
    return 0 if product.rules.two_way else 1


@dataclass(frozen=True)
class OfferBounds:
    """For the whole fleet, as [market, slot]. An offer that may be zero has `minimum_kw` still to be decided."""

    least_kw: np.ndarray
    most_kw: np.ndarray
    minimum_kw: np.ndarray
    committed: np.ndarray

    @classmethod
    def of(cls, problem: Problem) -> "OfferBounds":
        shape = 2, len(problem.slots)
        bounds = cls(np.zeros(shape), np.zeros(shape), np.zeros(shape), np.zeros(shape, dtype=bool))
        for product in problem.products:
            market, is_open, rules = market_of(product), product.open[product.block], product.rules
            bounds.least_kw[market] = np.nan_to_num(product.committed_kw)[product.block]
            bounds.most_kw[market] = np.where(is_open, min(rules.max_offer_kw, UNLIMITED), bounds.least_kw[market])
            bounds.minimum_kw[market] = is_open * rules.min_offer_kw
            bounds.committed[market] = ~is_open
        return bounds


@dataclass(frozen=True)
class Shard:
    """All that a worker needs, as plain arrays."""

    inputs: Inputs
    shared: Shared
    feeders: np.ndarray  # the fleet's feeder for each of its first groups
    feeder_share: np.ndarray  # of each of those
    market_share: float
    minimum_offer_kw: np.ndarray
    committed: np.ndarray
    budgets: list[Budget]


class Cutter:
    """Holds what every shard of one problem needs. Shares go by the power that each site can use."""

    def __init__(self, problem: Problem, missed: Missed | None = None) -> None:
        fleet = problem.fleet
        self.problem = problem
        self.window: Window = way_back(problem)
        idle_kw, resting_kw = fleet.by_feeder @ problem.resting_kw, _returning_kw(problem, self.window)
        self.limit_kw = limit_kw = feeder_limits_kw(problem, idle_kw, missed)
        self._rated_kw = _usable_power_kw(problem, np.stack([idle_kw, -idle_kw], axis=1), limit_kw)
        self._feeder_rated_kw = fleet.by_feeder @ self._rated_kw
        self._total_rated_kw = float(self._rated_kw.sum())
        self._resting_excess_kw = np.stack([resting_kw, -resting_kw], axis=1) - limit_kw
        self._allowed_kw = np.maximum(np.stack([idle_kw, -idle_kw], axis=1) - limit_kw, 0)

        # The step of a price is measured in the usual price, which one spike in the horizon does not move.
        prices = np.maximum(np.abs(problem.tariff_import_price), np.abs(problem.tariff_export_price))
        usual = float(np.average(np.median(prices, axis=1)[fleet.sites.tariff]))
        pay = max((float(np.median(np.abs(product.pay_per_kw_h))) for product in problem.products), default=0)
        self._usual_price = max(usual, pay, 0.01 * problem.price_scale) / problem.price_scale

    def inputs(self, sites: np.ndarray, part: Problem | None = None) -> Inputs:
        """`part` is the problem of these sites, if it is at hand."""
        part = part or self.problem.of_sites(sites)
        resting_kwh = self.window.resting_kwh(self.problem.fleet.battery_rows(sites), part.energy_kwh)
        return Inputs.of(part, resting_kwh, self.problem.price_scale)

    def cut(self, sites: np.ndarray, prices: FleetPrices, bounds: OfferBounds) -> Shard:
        """Until a site has been planned, it is expected to use just its share of every limit and offer."""
        problem, slots, part = self.problem, len(self.problem.slots), self.problem.of_sites(sites)
        feeder, rated_kw = problem.fleet.sites.feeder[sites], self._rated_kw[sites]
        feeders = np.unique(feeder[feeder != NO_FEEDER])
        count = len(feeders)
        group = np.where(feeder == NO_FEEDER, count, np.searchsorted(feeders, feeder))
        group_kw = np.append(np.bincount(group, rated_kw, count + 1), rated_kw.sum())
        feeder_share, market_share = (
            group_kw[:count] / self._feeder_rated_kw[feeders],
            group_kw[-1] / self._total_rated_kw,
        )

        excess_kw, allowed_kw, expected_kw, multiplier = np.zeros((4, count + 2, 2, slots))
        resting_kw = feeder_share[:, None, None] * self._resting_excess_kw[feeders] + MARGIN_KW
        limited = np.isfinite(resting_kw)
        excess_kw[:count], excess_kw[count] = np.where(limited, 0, _SLACK_KW), _SLACK_KW
        expected_kw[:count] = np.where(limited, -resting_kw, 0)
        allowed_kw[:count] = feeder_share[:, None, None] * self._allowed_kw[feeders] + MARGIN_KW
        allowed_kw[-1] = UNLIMITED
        multiplier[:count], multiplier[-1] = prices.feeder[feeders], prices.band

        least_kw, most_kw, minimum_kw = (
            market_share * kw + MARGIN_KW * (kw > 0) for kw in (bounds.least_kw, bounds.most_kw, bounds.minimum_kw)
        )
        offer_kw = np.clip(market_share * prices.offer_kw, least_kw, most_kw)
        expected_kw[-1] = -offer_kw
        block_end, pay = np.full((2, slots), slots), np.zeros((2, slots))
        for product in problem.products:
            block_end[market_of(product)] = np.searchsorted(product.block, product.block, side="right")
            pay[market_of(product)] = product.pay_per_kw_h / problem.price_scale
        crowd = np.maximum(np.append(np.bincount(group, minlength=count + 1), len(sites)) / _CROWD, 1)
        step = np.full((count + 2, 2), self._usual_price)
        # A market that pays little would hardly move at the step of the tariffs, unless a commitment must be met.
        cheap = np.clip(20 * np.abs(pay).mean(axis=1), 0.01 * self._usual_price, self._usual_price)
        step[-1] = np.where(bounds.least_kw.any(axis=1), self._usual_price, cheap)
        shared = Shared(
            feeder=group,
            weight=np.column_stack([rated_kw / group_kw[group], rated_kw / group_kw[-1]]),
            excess_kw=excess_kw,
            allowed_kw=allowed_kw,
            expected_kw=expected_kw,
            multiplier=multiplier / problem.price_scale,
            stiffness=step * (crowd**0.25 / np.maximum(group_kw, 1e-3))[:, None],
            drift=crowd,
            stride_kw=np.where(rated_kw < _mean_rating_kw(part.fleet), _STRIDE * rated_kw, UNLIMITED),
            block_end=block_end,
            pay=pay,
            offer_kw=offer_kw,
            least_offer_kw=least_kw,
            most_offer_kw=most_kw,
            **self._of_nomination(part, sites, prices, crowd[-1]),
        )
        shares, budgets = (feeders, feeder_share, market_share), list(budgets_of(part, problem.price_scale))
        return Shard(self.inputs(sites, part), shared, *shares, minimum_kw, bounds.committed, budgets)

    def _of_nomination(
        self, part: Problem, sites: np.ndarray, prices: FleetPrices, crowd: float
    ) -> dict[str, np.ndarray]:
        """The sites that trade share a nomination by their rated power."""
        problem, trading_kw = self.problem, self._rated_kw * self.problem.trading
        slots = 0 if problem.nominated_kw is None else len(problem.slots)
        expected_kw, multiplier = np.zeros((len(sites), slots)), np.zeros(slots)
        if problem.nominated_kw is not None:
            resting_kw = (
                problem.fleet.by_site[sites][:, self.window.rows] @ self.window.power_kw * part.trading[:, None]
            )
            share = trading_kw[sites] / max(trading_kw.sum(), 1e-9)
            expected_kw = part.untraded_kw + np.outer(share, np.nan_to_num(problem.nominated_kw)) - resting_kw
            if prices.nomination is not None:
                multiplier = -prices.nomination / problem.price_scale * ~np.isnan(problem.nominated_kw)
        return {
            "oversold_kw": np.zeros(slots),
            "sold_multiplier": multiplier,
            "expected_sold_kw": np.ascontiguousarray(expected_kw),
            "sold_stiffness": np.array(
                [_SOLD_STEP * self._usual_price * crowd**0.25 / max(trading_kw[sites].sum(), 1e-3)]
            ),
        }


def _usable_power_kw(problem: Problem, flow_kw: np.ndarray, limit_kw: np.ndarray) -> np.ndarray:
    """[site]: the mean of its ratings, as far as its feeder can carry them. The feeders' are [feeder, way, slot].

    Prices move by the excess over this power. By its ratings, one large battery on a small feeder would freeze them.
    """
    fleet, room_kw = problem.fleet, np.abs(limit_kw - flow_kw)
    limited_kw = np.max(room_kw, axis=(1, 2), where=np.isfinite(room_kw), initial=0)
    carried_kw = np.append(np.where(limited_kw > 0, _SHARE_OF_ROOM * limited_kw, np.inf), np.inf)
    return np.minimum(_mean_rating_kw(fleet), carried_kw[fleet.sites.feeder]) + 1e-6


def _mean_rating_kw(fleet: Fleet) -> np.ndarray:
    return fleet.by_site @ (fleet.batteries.max_charge_kw + fleet.batteries.max_discharge_kw) / 2


def _returning_kw(problem: Problem, window: Window) -> np.ndarray:
    """[feeder, slot]: what it draws while the batteries only return to their windows."""
    fleet = problem.fleet
    if not fleet.sites.cuts_pv.any():
        back_kw = (fleet.by_feeder @ fleet.by_site[:, window.rows]) @ window.power_kw
        return fleet.by_feeder @ problem.load_kw - fleet.by_feeder @ problem.pv_kw - back_kw
    back_kw = fleet.by_site[:, window.rows] @ window.power_kw
    lost_kw = cut_kw(fleet.sites, problem.load_kw, problem.pv_kw, back_kw)
    return fleet.by_feeder @ (problem.net_load_kw - back_kw + lost_kw)
