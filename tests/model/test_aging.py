import math

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from vpp.model.aging import Aging, Segment

CURVES = [[Segment(math.inf, 0.02)], [Segment(0.25, 0.01), Segment(0.5, 0.03), Segment(math.inf, 0.08)]]


@given(st.floats(-20, 20))
def test_one_battery_ages_as_it_does_among_the_fleet(power_kw):
    aging = Aging.of(CURVES, np.array([1, 0, 1]), np.array([10.0, 5.0, 20.0]))
    alone = [aging[battery : battery + 1].hourly_cost(np.array([power_kw]))[0] for battery in range(3)]
    assert alone == approx(aging.hourly_cost(np.full(3, power_kw)))
