"""A minute of the soak that `make soak` runs for fifteen."""

import logging

from tests.soak.faults import LINKS
from tests.soak.run import soak


async def test_no_command_and_no_reading_is_lost_while_the_links_fail(tmp_path, broker, influx, caplog):
    caplog.set_level(logging.ERROR)  # each home would tell of each cut
    report = await soak(tmp_path, broker, influx, seed=1, seconds=60)

    assert report.failures == []
    assert len(report.faults) == sum(map(len, LINKS))
    assert report.readings > 5000
