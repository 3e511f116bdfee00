"""A washer of 2 kW with a run of 10 minutes. The script starts at 16:00, and the battery is all but powerless."""

import numpy as np
import pytest
from pytest import approx

from tests.scenarios.conftest import BATTERY
from tests.support.cues import about

WASHER = {"id": "washer", "energy_kwh": 1 / 3, "max_kw": 2, "from": "16:02", "to": "16:30", "unbroken": True}
WEAK = BATTERY | {"max_charge_kw": 0.01, "max_discharge_kw": 0.01}


def configure(files, cheap_from, cheap_to, name="vpp.yaml", washer=(), **site):
    price = {"default": 0.3, "periods": [{"from": cheap_from, "to": cheap_to, "price": 0.1}]}
    files.configure(
        name,
        sites=[files.site("home-1", batteries=[WEAK], loads=[WASHER | dict(washer)], **site)],
        tariffs={"flat": {"import_price": price, "export_price": 0.05}},
    )


def changes_told(result):
    """The simulated machine would go on whatever it was told, so the commands are judged too."""
    told_kw = [load["kw"] for loads in result.commands["loads"].dropna() for load in loads]
    return [kw for kw, before in zip(told_kw, [None, *told_kw], strict=False) if kw != before]


@pytest.mark.parametrize(
    "upset",
    [
        [],
        [{"at": "6min", "service": "reload", "config": "later.yaml"}],
        [{"at": "6min", "service": "hand-over", "for": "4s", "config": "later.yaml"}],
    ],
    ids=["alone", "reload", "restart"],
)
def test_a_run_waits_for_its_start_and_goes_on_though_later_minutes_become_cheaper(files, upset):
    configure(files, "16:05", "16:15")
    configure(files, "16:20", "16:30", "later.yaml")
    expect = [
        {"from": "10s", "to": "298s", "grid_kw": about(1)},
        {"from": "306s", "to": "896s", "grid_kw": about(3)},
        {"from": "910s", "grid_kw": about(1)},
    ]
    assert changes_told(files.holds(upset, expect, "16min")) == [0, 2, 0]


@pytest.mark.parametrize("may_use_battery", [True, False])
def test_an_import_limit_does_not_stop_a_run_that_has_begun(files, may_use_battery):
    configure(files, "16:00", "16:15", washer={"may_use_battery": may_use_battery}, import_limit_kw=4)
    result = files.holds([{"at": "3min", "load_kw": 3}], [{"from": "184s", "grid_kw": about(5)}], "6min")
    assert changes_told(result) == [0, 2]


def test_a_run_that_began_while_the_service_was_down_is_not_stopped(files):
    configure(files, "16:20", "16:30", washer={"from": "16:00"})
    steps = [{"at": "0s", "service": "kill", "for": "3min"}]
    result = files.holds(steps, [{"from": "190s", "grid_kw": about(3)}], "6min")
    assert changes_told(result)[-1] == 2


def test_a_run_that_ends_as_the_next_window_opens_does_not_start_that_windows_run(files):
    configure(files, "17:00", "18:00", washer={"from": "16:05", "to": "16:05", "energy_kwh": 1 / 6})
    result = files.holds([], [{"from": "10s", "to": "296s", "grid_kw": about(3)}], "8min")
    assert np.array(result.trace["grid_kw"])[-80:] == approx(1, abs=0.05)
