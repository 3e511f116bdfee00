"""Shares out each site's allowances and its PV credit among the slots, since the kernel counts no energy but its own.

A toll on the flow is found by bisection, at which the site just stays within its budget. Each slot is then allotted
what the site uses there at that toll, and pays the full price beyond it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vpp.model.allowances import CLOSED, IMPORTED, opens, running_sums
from vpp.planning.envelope import made_kw
from vpp.planning.problem import Problem
from vpp.planning.sweep.loops.arrays import EXTRA, FROM_KW, GAIN, MOST_OUT, SOLAR_TIER, TIER_SIGNS, UNLIMITED, Inputs

_HALVINGS = 8  # which finds a toll to within 1 % of the largest price
_TOP_TOLL = 2.0  # an exported kWh earns no more than the largest price, once from its tariff and once when traded
_ROUNDING_KW = 1e-4


class Response(NamedTuple):
    """What the sites do for some inputs."""

    grid_kw: np.ndarray  # [site, slot]
    cut_kw: np.ndarray  # [site, slot]
    cost: np.ndarray  # [site]


@dataclass(frozen=True)
class Budget:
    """Arrays are [site, slot], in the units of `Inputs`."""

    tier: int
    window: np.ndarray  # its number, or `CLOSED`
    opening_kw: np.ndarray  # what the slot's window starts with
    income_kw: np.ndarray
    gain: np.ndarray  # on a flow that it covers
    top_toll: np.ndarray  # what a flow costs more once the budget is spent

    @property
    def level_toll(self) -> np.ndarray:
        """The highest toll that is the same through a window, as the worth of a budget that is kept to."""
        return np.maximum(self.top_toll.max(axis=1, keepdims=True), 0) * (self.window != CLOSED)

    def price_beyond(self, granted_kw: np.ndarray) -> np.ndarray:
        """A budget is spent in order of time, so more flow in a slot takes it from a later one, which may be dearer."""
        return -self._least_from_now(-self.top_toll * (granted_kw > _ROUNDING_KW), -self.top_toll)

    def flow_kw(self, grid_kw: np.ndarray, cut_kw: np.ndarray) -> np.ndarray:
        """What the site spends of it. PV that is cut is lost to the credit, as if it had been exported."""
        flow_kw = np.maximum(TIER_SIGNS[self.tier] * grid_kw, 0) + cut_kw * (self.tier == SOLAR_TIER)
        return flow_kw * (self.window != CLOSED)

    def balance_kw(self, flow_kw: np.ndarray) -> np.ndarray:
        return self.opening_kw + running_sums(self.income_kw - flow_kw, self.window)

    def spare_kw(self, flow_kw: np.ndarray) -> np.ndarray:
        """How much more could flow in a slot, with no overdraft in the rest of its window."""
        balance_kw = self.balance_kw(flow_kw)
        return self._least_from_now(balance_kw, balance_kw)

    def _least_from_now(self, later: np.ndarray, own: np.ndarray) -> np.ndarray:
        """The least of each slot's own value and of the later values in its window."""
        least, ahead, afresh = own.copy(), np.full(len(own), np.inf), opens(self.window)
        for slot in range(own.shape[1] - 2, -1, -1):
            ahead = np.where(afresh[:, slot + 1], np.inf, np.minimum(ahead, later[:, slot + 1]))
            least[:, slot] = np.minimum(own[:, slot], ahead)
        return least

    def granted_kw(self, needed_kw: np.ndarray, wished_kw: np.ndarray) -> np.ndarray:
        """Covers the needs in their order, and with what they leave the further wishes in theirs."""
        spare_kw, afresh = self.spare_kw(needed_kw), opens(self.window)
        granted_kw, (left_kw, wishes_kw) = np.empty_like(needed_kw), np.zeros((2, len(needed_kw)))
        for slot in range(needed_kw.shape[1]):
            left_kw = np.where(afresh[:, slot], self.opening_kw[:, slot], left_kw) + self.income_kw[:, slot]
            wishes_kw = wishes_kw * ~afresh[:, slot]
            more_kw = np.maximum(np.minimum(wished_kw[:, slot], spare_kw[:, slot] - wishes_kw), 0)
            granted_kw[:, slot] = np.minimum(needed_kw[:, slot] + more_kw, left_kw)
            left_kw, wishes_kw = left_kw - granted_kw[:, slot], wishes_kw + more_kw
        return granted_kw

    def with_the_rest_kw(self, flow_kw: np.ndarray) -> np.ndarray:
        """Covers these flows, and spreads what they leave over the slots of each window."""
        backward = np.s_[:, ::-1]
        slots_left = running_sums(np.ones(flow_kw.shape), self.window[backward])[backward]
        slots = slots_left + running_sums(np.ones(flow_kw.shape), self.window) - 1
        return self.granted_kw(flow_kw, self.spare_kw(flow_kw) / slots)


def budgets_of(problem: Problem, scale: float) -> Iterator[Budget]:
    dt = problem.slots.step_h
    for each in problem.allowances:
        gain = each.gain_per_kwh / scale
        yield Budget(int(each.sign != IMPORTED), each.window, each.granted_kwh / dt, 0 * gain, gain, gain)
    if problem.solar is not None:
        bound = problem.fleet.sites.export_only_solar[:, None]
        window, income_kw = np.where(bound, problem.solar.day, CLOSED), made_kw(problem) * bound
        top_toll = np.broadcast_to(_TOP_TOLL * bound, window.shape)
        yield Budget(SOLAR_TIER, window, problem.solar.opening_kwh / dt, income_kw, 0 * income_kw, top_toll)


def allotted(inputs: Inputs, budgets: list[Budget], flows_kw: list[np.ndarray], cut_kw: np.ndarray) -> Inputs:
    """Returns the inputs with these flows covered, and with the full price beyond them and their share of the rest."""
    granted_kw = [budget.with_the_rest_kw(kw) for budget, kw in zip(budgets, flows_kw, strict=True)]
    tolls = [budget.price_beyond(kw) for budget, kw in zip(budgets, granted_kw, strict=True)]
    priced = _with_tolls(inputs, budgets, tolls, flows_kw)
    for budget, kw in zip(budgets, granted_kw, strict=True):
        priced.tiers[:, budget.tier, FROM_KW] = np.maximum(kw - cut_kw * (budget.tier == SOLAR_TIER), 0)
    return priced


def allotted_by_search(inputs: Inputs, budgets: list[Budget], respond: Callable[[Inputs], Response]) -> Inputs:
    """Where a gain is uneven, a site may do best to keep to its budget or to run past it, so both are tried."""
    kept_to = _searched(inputs, budgets, [budget.level_toll for budget in budgets], respond)
    if all(np.allclose(budget.level_toll, budget.top_toll) for budget in budgets):
        return kept_to
    run_past = _searched(inputs, budgets, [np.maximum(budget.top_toll, 0) for budget in budgets], respond)
    better = _true_cost(run_past, budgets, respond) < _true_cost(kept_to, budgets, respond)
    kept_to.tiers[better] = run_past.tiers[better]
    if len(inputs.solar):
        kept_to.homes[better] = run_past.homes[better]
    return kept_to


def uncounted_cost(inputs: Inputs, budgets: list[Budget], grid_kw: np.ndarray) -> np.ndarray:
    """[site]: what these flows cost more with each budget spent in order of time, than as it was allotted."""
    cost, nothing = np.zeros(len(grid_kw)), np.zeros(grid_kw.shape)
    for budget in budgets:
        flow_kw = budget.flow_kw(grid_kw, nothing)
        gain, from_kw, extra = inputs.tiers[:, budget.tier].swapaxes(0, 1)
        uncovered_kw = flow_kw - budget.granted_kw(flow_kw, nothing)
        cost += (gain * uncovered_kw - extra * np.maximum(flow_kw - from_kw, 0)).sum(axis=1)
    return cost


def _true_cost(inputs: Inputs, budgets: list[Budget], respond: Callable[[Inputs], Response]) -> np.ndarray:
    response = respond(inputs)
    return response.cost + uncounted_cost(inputs, budgets, response.grid_kw)


def _searched(
    inputs: Inputs, budgets: list[Budget], top_tolls: list[np.ndarray], respond: Callable[[Inputs], Response]
) -> Inputs:
    unbound = inputs._replace(solar=inputs.solar[:0])
    nothing = [np.zeros(inputs.net_kw.shape) for _ in budgets]

    def flows_kw(tolls: list[np.ndarray]) -> tuple[list[np.ndarray], np.ndarray]:
        grid_kw, cut_kw, _ = respond(_with_tolls(unbound, budgets, tolls, nothing))
        return [budget.flow_kw(grid_kw, cut_kw) for budget in budgets], cut_kw

    low, high = list(nothing), list(top_tolls)
    (under_kw, cut_kw), (over_kw, _) = flows_kw(high), flows_kw(low)
    for _ in range(_HALVINGS):
        tolls = [(lower + higher) / 2 for lower, higher in zip(low, high, strict=True)]
        tried_kw, cut_kw = flows_kw(tolls)
        for number, (budget, kw, toll) in enumerate(zip(budgets, tried_kw, tolls, strict=True)):
            over = budget.spare_kw(kw) < -_ROUNDING_KW
            low[number], over_kw[number] = np.where(over, (toll, kw), (low[number], over_kw[number]))
            high[number], under_kw[number] = np.where(over, (high[number], under_kw[number]), (toll, kw))
    mixed_kw = [budget.granted_kw(kw, more - kw) for budget, kw, more in zip(budgets, under_kw, over_kw, strict=True)]
    return allotted(inputs, budgets, mixed_kw, cut_kw)


def _with_tolls(inputs: Inputs, budgets: list[Budget], tolls: list[np.ndarray], spent_kw: list[np.ndarray]) -> Inputs:
    """A slot's export, with its bands, is also held to the credit that `spent_kw` leaves before it."""
    sites, slots = inputs.net_kw.shape
    tiers, homes = np.zeros((sites, len(TIER_SIGNS), 3, slots)), inputs.homes
    for budget, toll, kw in zip(budgets, tolls, spent_kw, strict=True):
        tiers[:, budget.tier, GAIN], tiers[:, budget.tier, EXTRA] = budget.gain, toll
        if budget.tier == SOLAR_TIER:
            most_kw = np.where(budget.window == CLOSED, UNLIMITED, inputs.net_kw + budget.balance_kw(kw) + kw)
            homes = homes.copy()
            homes[:, MOST_OUT] = np.clip(most_kw, 0, homes[:, MOST_OUT])
    return inputs._replace(tiers=tiers, homes=homes)
