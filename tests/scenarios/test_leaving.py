"""What a site did before it left the fleet stays in the ledger."""

from datetime import datetime

import pytest
from pytest import approx

from tests.scenarios.conftest import START
from vpp.config.loading import load_settings
from vpp.series.slots import Slots
from vpp.storage.ledger import reading_ledger

SECOND_INTERVAL = Slots(datetime.fromisoformat(START).timestamp() + 300, 300, 1)


@pytest.mark.parametrize(
    "steps",
    [
        [{"at": "630s", "service": "reload", "config": "fewer.yaml"}],
        [{"at": "630s", "service": "stop"}, {"at": "640s", "service": "start", "config": "fewer.yaml"}],
    ],
    ids=["reload", "restart"],
)
def test_a_site_that_leaves_keeps_the_interval_that_had_ended_and_was_still_open(files, steps):
    """The floors hold the batteries still, so each home imports its load for the five minutes."""
    still = {"batteries": [{"capacity_kwh": 10, "max_charge_kw": 5, "max_discharge_kw": 5, "min_soc": 0.8}]}
    files.configure("fewer.yaml", sites=[files.site("home-2", **still)])
    files.configure(sites=[files.site("home-1", **still), files.site("home-2", **still)])
    fleet = load_settings(files.config).portfolio.fleet

    def imported_kwh(service):
        with reading_ledger(service.store.path) as ledger:
            return ledger.recorded(fleet, SECOND_INTERVAL).sites[0, :, 0].tolist()

    seen = files.watch([{"at": "0s", "site": "home-1", "load_kw": 3}, *steps], "13min", imported_kwh)
    assert seen[778] == approx([3 / 12, 1 / 12], abs=0.005)
