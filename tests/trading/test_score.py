"""The expected values are worked out from the rules in docs/markets.md."""

import numpy as np
import pytest
from pytest import approx

from vpp.trading.score import score

NOISE = np.random.default_rng(0).choice([-0.5, 0.5], 400)
HOUR, A_MINUTE_LATE = NOISE[40:], NOISE[34:-6]


@pytest.mark.parametrize(
    ("response", "parts"),
    [
        (HOUR, (1, 1, 1)),
        (NOISE[39:-1], (1, 1, 1 - 2 * np.mean(NOISE[39:-1] != HOUR))),
        (A_MINUTE_LATE, (1, (300 - 50) / 300, 1 - 2 * np.mean(A_MINUTE_LATE != HOUR))),
        (HOUR / 2, (1, 1, 0.5)),
        (HOUR * 0, (0, 0, 0)),
    ],
    ids=["perfect", "within-the-latency", "delayed", "halved", "absent"],
)
def test_the_three_parts(response, parts):
    result, parts = score(HOUR, response), np.maximum(parts, 0)
    assert (result.accuracy, result.delay, result.precision) == approx(parts)
    assert result.total == approx(parts.mean())


def test_the_other_methods():
    assert score(HOUR, A_MINUTE_LATE, "three-part-by-correlation").delay == approx((300 - 60) / 300)
    assert score(HOUR, HOUR / 2, "precision").total == approx(0.5)


@pytest.mark.parametrize(("signal", "response", "total"), [(0.5, 0.5, 1), (0.5, 0.25, 2.5 / 3), (0.5, 0, 0), (0, 0, 1)])
def test_a_flat_signal_is_judged_by_slope(signal, response, total):
    assert score(np.full(360, float(signal)), np.full(360, float(response))).total == approx(total)
