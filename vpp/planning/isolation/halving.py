"""Finds the sites on which a solver fails outright, by trying it on halves of the fleet."""

from collections import deque
from collections.abc import Callable

import numpy as np

from vpp.planning.isolation.blanks import blanked
from vpp.planning.problem import Problem

_MOST_TRIALS = 120  # one site among 100,000 takes 34, which together hold twice the fleet

Trial = Callable[[Problem], str | None]  # returns what went wrong, if anything did


def works_at_all(problem: Problem, trial: Trial) -> bool:
    """A solver that fails on a site with nothing in it is itself at fault."""
    one = problem.of_sites(np.array([0]))
    return trial(blanked(one, np.array([True]), np.zeros_like(one.load_kw))) is None


def culprits(problem: Problem, failure: str, trial: Trial, in_time: Callable[[], bool]) -> dict[int, str]:
    """Returns their rows, each with its reason. Once trials or time run out, a group that fails is blamed whole."""
    failing, found, trials = deque([(np.flatnonzero(problem.fleet.sites.in_service), failure)]), {}, 0
    while failing:
        rows, failure = failing.popleft()
        if len(rows) == 1:
            found[int(rows[0])] = f"the solver fails on it: {failure}"
        elif trials >= _MOST_TRIALS or (trials and not in_time()):
            found |= dict.fromkeys(rows.tolist(), f"the solver fails on a group of {len(rows):,} with it: {failure}")
        else:
            trials += 2
            failing += [(half, why) for half in np.array_split(rows, 2) if (why := trial(problem.of_sites(half)))]
    return found
