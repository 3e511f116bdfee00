"""A gateway carries on from the state that a release's gateway left when it was killed."""

import pytest

from tests.promises import crashes, internals, inventory, inverter
from tests.promises.stage import Stage

_COUNTERS = ("imported_kwh", "exported_kwh")  # the meter gives each only once it has counted something


@pytest.fixture
def restarted(release, broker, tmp_path):
    """Gives the stage of a running gateway, and its inverter, which starts as the release left it."""
    left = release.values("gateway")
    release.unpack("gateway", tmp_path / "gateway")
    with (
        Stage(tmp_path / "gateway", broker, left["time"]) as stage,
        inverter.serving(stage, left["registers"]) as bench,
    ):
        assert inverter.settings_of(bench) != inverter.OWNERS_SETTINGS
        with stage.running("gateway", "gateway.yaml"):
            yield stage, bench


def test_it_puts_back_the_owners_settings_and_remembers_the_writes_to_flash(release, restarted):
    stage, bench = restarted
    stage.until(lambda: inverter.settings_of(bench) == inverter.OWNERS_SETTINGS, "the owner's settings")
    earlier = release.values("gateway")["flash_writes"]
    writes = internals.gateway_flash_writes(stage.state_dir)
    assert writes[: len(earlier)] == earlier != []
    assert len(writes) == len(earlier) + bench.flash_writes


def test_it_obeys_a_released_command_and_reports_every_released_key(release, restarted):
    stage, bench = restarted
    left = release.values("gateway")
    crashes.command_gateway(stage, left["command"])
    assert bench.home.batteries[0].power_kw == pytest.approx(2, abs=0.2)
    telemetry = stage.messages("vpp/site/d/telemetry")[-1]
    released = {key: value for key, value in left["telemetry"].items() if key not in _COUNTERS}
    assert inventory.json_keys(released) - inventory.json_keys(telemetry) == set()
