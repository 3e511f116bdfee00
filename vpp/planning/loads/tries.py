"""Chooses among several schedules of the same loads, apart for each group of sites that shares a limit."""

from collections.abc import Sequence

import numpy as np

from vpp.model.fleet import NO_FEEDER
from vpp.planning.loads.pieces import Pieces
from vpp.planning.loads.room import PeakRoom
from vpp.planning.loads.running import Running
from vpp.planning.problem import Problem


def groups_of(problem: Problem) -> np.ndarray:
    """[site]: a number that it shares with the sites whose loads compete with its own."""
    feeder = problem.fleet.sites.feeder
    if problem.events or problem.nominated_kw is not None:
        return np.zeros(len(feeder), dtype=int)
    return np.where(feeder == NO_FEEDER, len(problem.fleet.feeders) + np.arange(len(feeder)), feeder)


def best_of(tries: Sequence[Running], problem: Problem, pieces: Pieces, below_peak: PeakRoom | None) -> Running:
    """Each group takes the try that meets most of its needs, and of those the cheapest.

    `pieces` and `below_peak` must be untouched.
    """
    if len(tries) == 1:
        return tries[0]
    needs, group = tries[0].needs, groups_of(problem)
    of_need, must = group[needs.loads.site[needs.load]], np.isinf(needs.shed_price)
    missing_kwh = [np.bincount(of_need, each.missing_kwh * must, group.max() + 1) for each in tries]
    cost = [np.bincount(group, _site_cost(each, problem, pieces, below_peak)) / problem.price_scale for each in tries]
    best = np.lexsort((np.round(cost, 6), np.round(missing_kwh, 3)), axis=0)[0]
    return Running(needs, np.choose(best[group[needs.cells.site]], [each.cell_kw for each in tries]))


def _site_cost(running: Running, problem: Problem, pieces: Pieces, below_peak: PeakRoom | None) -> np.ndarray:
    """[site]: what its loads cost at the pieces' prices, with what is shed and what they add to its peak."""
    cells, (sites, slots) = running.needs.cells, problem.load_kw.shape
    site_kw = running.site_kw(sites)
    place, cell = np.unique(cells.site * slots + cells.slot, return_index=True)
    cost = problem.slots.step_h * np.bincount(cells.site[cell], pieces.cost(cell, site_kw.ravel()[place]), sites)
    if below_peak is not None:
        cost += problem.slots.step_h * below_peak.price * below_peak.excess_kw(site_kw).sum(axis=1)
    return cost + running.site_shed_cost(sites).sum(axis=1)
