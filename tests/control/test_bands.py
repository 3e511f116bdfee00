import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from tests.support.build import problem, solved
from tests.support.problems import random_problem
from vpp.control.bands import planned_band_kw
from vpp.model.aging import Segment


def band(plan, slot=0):
    return tuple(kw[0] for kw in planned_band_kw(plan.problem.fleet, plan, slot))


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (problem([0.3], sell=0.05, load=1, terminal=0.15), (-5, 5)),
        (problem([0.3], sell=0.2, load=1, terminal=0.15, soc=0.05), (-5, 5)),
        (problem([0.1], sell=0.05, load=1, terminal=0.15, soc=0.8), (-5, -2)),
        (problem([0.5], sell=0.4, load=1, terminal=0.15, soc=0.3), (3, 5)),
        (problem([0.2], sell=0.05, load=1, terminal=0.2, aging=(Segment(np.inf, 0.02),)), (-5, 0)),
        (problem([0.3], sell=0.2, load=1, terminal=0.2, aging=(Segment(np.inf, 0.02),)), (0, 5)),
        (problem([0.3], load=1, terminal=0.2, aging=(Segment(0.2, 0.02), Segment(np.inf, 0.15))), (-5, 2)),
    ],
    ids=["follow", "tie", "grid-charge", "sell", "keep", "export-surplus", "gentle-only"],
)
def test_a_band_allows_what_pays(given, expected):
    assert band(solved(given)) == approx(expected)


@settings(max_examples=15)
@given(st.integers(0, 10**6))
def test_the_planned_power_is_always_inside_its_band(seed):
    plan = solved(random_problem(seed))
    for slot, power_kw in enumerate(plan.schedule.battery_kw.T):
        min_kw, max_kw = planned_band_kw(plan.problem.fleet, plan, slot)
        assert ((min_kw <= power_kw) & (power_kw <= max_kw)).all()
