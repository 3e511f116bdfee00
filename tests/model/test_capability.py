import numpy as np
import pytest
from pytest import approx

from tests.support.build import MONDAY, fleet
from tests.support.stepping import Stepper


@pytest.mark.parametrize(
    ("soc", "reported_kw", "lasting_kw"),
    [
        (0.98, (1, 5), (5, 5)),
        (0.02, (5, 1), (5, 5)),
        (0.5, (1, 5), (1, 5)),
        (0.98, (1, 2), (2, 2)),
        (0.1, (1, 1), (1, 1)),
    ],
    ids=["full", "empty", "cold", "hot and full", "hot and nearly empty"],
)
def test_a_taper_ends_and_a_derating_lasts(soc, reported_kw, lasting_kw):
    step = Stepper(fleet=fleet())
    step(0, soc=soc, available_charge_kw=reported_kw[0], available_discharge_kw=reported_kw[1])
    present, lasting = map(step.step.evidence(MONDAY).capability, (MONDAY, np.inf))
    assert (*present.charge_kw, *present.discharge_kw) == approx(reported_kw)
    assert (*lasting.charge_kw, *lasting.discharge_kw) == approx(lasting_kw)
