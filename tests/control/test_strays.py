"""The other sites make up for one that does not follow its command."""

import pytest
from pytest import approx

from tests.support.build import fleet
from tests.support.stepping import Stepper


@pytest.mark.parametrize("second_start_s", [60, -600], ids=["steady clock", "clock set back"])
def test_a_site_that_stops_obeying_is_made_up_for(second_start_s):
    """Each home draws 2 kW, and their feeder may import 1 kW. The first rests when told to, but then does not start."""
    step = Stepper(fleet=fleet(site=(0, 1), feeders=[(1, 50)]))
    step.order("override", "home-0", 0)
    for second in range(0, 60, 2):
        step(second, grid_kw=[2, -1], battery_kw=[0, 3])
    step.order("override", "home-0", 3)
    for second in range(second_start_s, second_start_s + 60, 2):
        step(second, grid_kw=[2, -1], battery_kw=[0, 3])
    assert step.last.controlled.decision.base.power_kw == approx([3, 3], abs=0.05)
