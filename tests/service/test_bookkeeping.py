from contextlib import closing

import pytest

from tests.support.build import MONDAY, settings
from vpp.faults import FaultLog
from vpp.service.bookkeeping import Books
from vpp.storage.recorder import BackgroundRecorder
from vpp.storage.state import StateStore
from vpp.trading.book import Offer

AWARD = Offer("reserve", MONDAY, MONDAY + 3600, 5, 5)


@pytest.fixture
def books(tmp_path):
    given, faults = settings(tmp_path, markets={"reserve": {"price": 10}}), FaultLog()
    with closing(StateStore(given.state_dir)) as store:
        store.keep_offers([AWARD])
        recorder = BackgroundRecorder(store, None, given.retention, faults.report)
        yield Books(given, store, recorder, faults, MONDAY + 10, awarding_itself=False)
        recorder.close(5)


def test_an_award_outlives_a_clock_that_jumps_past_its_block_and_comes_back(books):
    assert [books.advance(MONDAY + seconds) for seconds in (86_400, 86_402, 14)] == [[]] * 3
    assert books.trader.obligations(MONDAY + 14).reserve_kw == 5


def test_it_is_settled_as_missed_if_the_clock_stays(books):
    (settled,) = (offer for seconds in range(0, 3700, 2) for offer in books.advance(MONDAY + 86_400 + seconds))
    assert (settled.result.shortfall_kwh, settled.result.revenue) == (5, 0)
