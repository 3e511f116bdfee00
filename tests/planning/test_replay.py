import numpy as np
import pytest

from tests.support.build import problem, product
from vpp.planning.plan import Plan, PlanningError
from vpp.planning.problem import Schedule, Solution


def checked(power=0.0, band=0.0, offer=0.0, curtailed=0.0, **columns):
    given = problem([0.2], products=[product("regulation", [0.1], min_offer_kw=1, max_offer_kw=4)], **columns)
    schedule = Schedule(
        np.array([[power]], dtype=float),
        np.array([[curtailed]]),
        {"regulation": np.array([[band]])},
        {"regulation": np.array([offer])},
    )
    return Plan.checked(given, Solution(schedule, np.zeros((1, 1)), "test", "optimal", 0), 0)


@pytest.mark.parametrize(
    ("fault", "change"),
    [
        ("discharge power", {"power": 3.5, "band": 2}),
        ("; charge power|: charge power", {"power": -3.5, "band": 2}),
        ("floor is crossed", {"power": 1, "band": 2, "min_soc": 0.35}),
        ("ceiling is crossed", {"power": -1, "band": 2, "max_soc": 0.65}),
        ("floor is crossed", {"power": 0.1, "min_soc": 0.6}),
        ("outside the window", {"band": 1, "power": -2, "min_soc": 0.6}),
        ("curtailment exceeds", {"curtailed": 1, "pv": 2}),
        ("unbacked", {"band": 1, "offer": 2}),
        ("below the minimum", {"band": 1, "offer": 0.5}),
        ("above the maximum", {"band": 5, "offer": 5}),
        ("import_limit_kw of site home-0", {"power": -1, "band": 1, "import_limit_kw": 1.5}),
        ("export_limit_kw of feeder feeder-0", {"power": 2, "feeders": [(9, 1)]}),
        ("inverter_limit_kw", {"power": 2, "pv": 4, "load": 9, "inverter_limit_kw": 5}),
        ("nan", {"power": np.nan}),
    ],
)
def test_a_schedule_that_breaks_a_rule_never_becomes_a_plan(fault, change):
    with pytest.raises(PlanningError, match=fault):
        checked(**change)


def test_a_sound_schedule_is_priced():
    costs = checked(power=1, band=2, offer=2, load=3, terminal=0.05).outcome.costs
    assert (costs.bills, costs.revenue["regulation"], costs.total, costs.value) == pytest.approx((0.4, 0.2, 0.25, 0.35))
