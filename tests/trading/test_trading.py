import numpy as np
import pytest
from pytest import approx

from tests.support.build import MONDAY, settings
from vpp.model.obligations import Delivery
from vpp.trading.book import Offer, TradeRefusedError
from vpp.trading.trader import Trader

BLOCK = MONDAY + 7200


def trader(tmp_path, awards=None, **regulation):
    """It has planned 10 kW of regulation, at 50 a MW and hour, for a block whose gate closes an hour ahead."""
    market = {"capacity_price": 50, "gate_closure": "1h", "awards": awards, **regulation}
    made = Trader(settings(tmp_path, markets={"regulation": market}).portfolio, awarding_itself=False)
    made.book.plan([Offer("regulation", BLOCK, BLOCK + 3600, 10)], MONDAY)
    return made


def test_an_offer_is_fixed_at_its_gate_and_binds_until_its_block_begins_with_no_award(tmp_path):
    book = trader(tmp_path).book
    assert book.close_gates(MONDAY + 3599) == []
    assert book.close_gates(MONDAY + 3600) == [Offer("regulation", BLOCK, BLOCK + 3600, 10)]
    book.plan([Offer("regulation", BLOCK, BLOCK + 3600, 99)], MONDAY + 3601)
    assert book.close_gates(MONDAY + 3602) == []
    assert [list(book.committed_kw(now).values()) for now in (BLOCK - 1, BLOCK + 1)] == [[10], [0]]
    assert book.in_force(BLOCK) == []


@pytest.mark.parametrize(
    ("market", "start", "award_kw", "now"),
    [
        ("reserve", BLOCK, 5, BLOCK - 9),
        ("regulation", BLOCK + 1, 5, BLOCK - 9),
        ("regulation", BLOCK, 10.01, BLOCK - 9),
        ("regulation", BLOCK, -1, BLOCK - 9),
        ("regulation", BLOCK, np.nan, BLOCK - 9),
        ("regulation", BLOCK, 7, BLOCK + 9),
    ],
)
def test_a_wrong_award_is_refused_and_changes_nothing(tmp_path, market, start, award_kw, now):
    book = trader(tmp_path).book
    book.close_gates(MONDAY + 3600)
    book.award("regulation", BLOCK, 4, BLOCK - 60)
    with pytest.raises(TradeRefusedError):
        book.award(market, start, award_kw, now)
    assert [offer.award_kw for offer in book.in_force(BLOCK)] == [4]


def test_a_wrong_signal_is_refused_and_a_stale_one_is_zero(tmp_path):
    made = trader(tmp_path, "auto")
    made.book.close_gates(BLOCK)
    made.take_signal(BLOCK, 0.5, BLOCK)
    for time, value in ((BLOCK + 1, 1.5), (BLOCK + 1, np.nan), (BLOCK - 1, 0.1), (BLOCK + 99, 0.1)):
        with pytest.raises(TradeRefusedError):
            made.take_signal(time, value, BLOCK + 1)
    assert (made.obligations(BLOCK + 10).signal, made.signal_is_stale) == (0.5, False)
    assert (made.obligations(BLOCK + 11).signal, made.signal_is_stale) == (0, True)


@pytest.mark.parametrize(
    ("share", "seconds", "result"),
    [
        (1, 3600, (1, 0, 0.5, 0)),
        (0.5, 3600, (0.5, 5, 0.25, 1)),
        (0.2, 3600, (0.2, 8, 0, 1.6)),
        (1, 1800, (0.5, 5, 0.25, 1)),
    ],
    ids=["whole", "half", "below-the-least-paid", "service-down-for-half"],
)
def test_pay_follows_the_score_a_shortfall_has_its_price_and_the_planner_learns(tmp_path, share, seconds, result):
    made = trader(tmp_path, "auto", scoring="precision", shortfall_price_per_mw_h=200)
    made.book.close_gates(BLOCK)
    for now in np.arange(BLOCK, BLOCK + seconds, 2):
        made.take_signal(now, 0.4, now)
        made.observe(now, made.obligations(now), Delivery(4 * share, 0, 10 * share, 0), 2)
    (offer,) = made.settle(BLOCK + 3600, 2)
    assert (offer.result.score, offer.result.shortfall_kwh, offer.result.revenue, offer.result.penalty) == approx(
        result
    )

    configured = settings(tmp_path, markets={"regulation": {"capacity_price": 50}})
    slots, nothing = configured.portfolio.horizon(BLOCK), np.zeros((1, 4))
    problem = configured.portfolio.problem(
        slots, BLOCK, configured.initial_soc, nothing, nothing, standing=made.standing(BLOCK)
    )
    assert problem.products[0].pay_per_kw_h[0] == approx(0.05 * (3 + result[0]) / 4)
