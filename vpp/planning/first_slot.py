"""Reconciles a slot's mean, on which energy and peaks are billed, with the power from now on, which limits bind."""

from dataclasses import replace

import numpy as np

from vpp.planning.loads.running import Running
from vpp.planning.problem import Problem


def for_scheduling(problem: Problem, begun: Running) -> Problem:
    """Returns the problem with the first slot's load as a mean, to which the cells of flexible loads can be added.

    Its load must hold the `begun` runs. The PV surplus of the minutes that have passed is no longer there to be had.
    """
    if (underway := problem.underway) is None:
        return problem
    passed_surplus_kw = (1 - underway.left_share) * np.maximum(-problem.net_load_kw[:, 0], 0)
    surge_kw = _beyond_mean_kw(problem, begun) - np.maximum(underway.drawn_kw, passed_surplus_kw)
    return replace(_with_more_load(problem, -surge_kw), underway=replace(underway, surge_kw=surge_kw))


def with_peak_so_far(problem: Problem, running: Running) -> Problem:
    """Raises the first slot's load to its mean where a peak is charged, or a battery would take that room again.

    The problem's load must hold the `running` loads.
    """
    if problem.underway is None or problem.peak is None:
        return problem
    more_kw = np.maximum(problem.underway.drawn_kw - _beyond_mean_kw(problem, running), 0)
    return _with_more_load(problem, more_kw * problem.peak.charged(len(problem.slots))[:, 0])


def _beyond_mean_kw(problem: Problem, running: Running) -> np.ndarray:
    """[site]: how much more these loads draw from now on than they add to the first slot's mean."""
    mean_kw = running.site_kw(len(problem.fleet.sites))[:, 0]
    return mean_kw / problem.left_share[0] - mean_kw


def _with_more_load(problem: Problem, more_kw: np.ndarray) -> Problem:
    load_kw = problem.load_kw.copy()
    load_kw[:, 0] += more_kw
    return replace(problem, load_kw=load_kw)
