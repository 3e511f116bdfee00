"""Nothing that a release offered has vanished."""

import pytest

from tests.promises import dashboards, inventory, survey


@pytest.fixture(scope="module")
def toured(tmp_path_factory):
    with survey.toured(tmp_path_factory.mktemp("tour")) as found:
        yield found


@pytest.mark.parametrize("kind", survey.DECLARED)
def test_the_code_declares_every_released_name(release, kind):
    assert inventory.breaks(inventory.read(release.inventory_file(kind)), survey.DECLARED[kind]()) == []


@pytest.mark.parametrize("kind", survey.SHOWN)
def test_a_running_service_shows_every_released_name(release, toured, kind):
    inventories, _ = toured
    assert inventory.breaks(inventory.read(release.inventory_file(kind)), inventories[kind]) == []


def test_the_released_grafana_queries_answer_in_every_column(release, toured):
    _, influx = toured
    assert dashboards.unanswered(influx, release.grafana_queries()) == {}
