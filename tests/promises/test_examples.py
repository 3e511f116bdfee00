"""A release's configurations mean what they meant, and the commands write what they wrote."""

import shutil

import pytest

from tests.promises import examples, inventory
from tests.promises.stage import vpp
from tests.promises.values import differences

_TABLE_CONFIGURATION = """\
sites: {file: every-column.csv}
feeders: {street: {import_limit_kw: 20, export_limit_kw: 15}}
aging: {lfp: [{cost_per_kwh: 0.03}]}
tariffs: {flat: {import_price: 0.3, export_price: 0.1}}
"""


@pytest.fixture(scope="module")
def written(release, tmp_path_factory):
    folder = tmp_path_factory.mktemp("examples")
    examples.run_commands(release.examples, folder)
    return folder


def test_every_key_of_the_examples_has_the_value_that_it_had(release):
    assert differences(release.values("examples")["understood"], examples.understood(release.examples)) == []


def test_the_example_of_one_home_poses_the_problem_that_it_did(release, written):
    released, present = release.values("examples")["plan"], examples.plan_summary(written)
    assert (present["start"], present["end"]) == (released["start"], released["end"])
    assert present["idle_cost"] == pytest.approx(released["idle_cost"])
    assert present["value"] == pytest.approx(released["value"], rel=0.01)


def test_the_commands_write_every_released_file_column_and_key(release, written):
    assert inventory.breaks(inventory.read(release.inventory_file("files")), examples.written_files(written)) == []


def test_the_examples_of_a_fleet_a_gateway_and_a_profile_pass_the_checks(release, tmp_path):
    shutil.copytree(release.examples / "config", tmp_path, dirs_exist_ok=True)
    gateway = tmp_path / "devices" / "gateway.yaml"
    gateway.write_text(gateway.read_text().replace("profile: sma", "profile: profile.yaml"))
    assert "is valid" in vpp(tmp_path, "check", "fleet.yaml")
    assert "profile at 127.0.0.1:1502" in vpp(tmp_path, "gateway", gateway, "--check")


def test_a_table_of_sites_may_have_every_released_column(tmp_path):
    """`vpp check` refuses a column that it does not know."""
    shutil.copy(examples.TABLE_OF_SITES, tmp_path)
    (tmp_path / "vpp.yaml").write_text(_TABLE_CONFIGURATION)
    assert "12.5 kWh" in vpp(tmp_path, "check", "vpp.yaml")
