from dataclasses import replace
from pathlib import Path

from vpp_drivers.gateway.identity import lasting_name
from vpp_drivers.gateway.settings import load_gateway


def test_a_gateway_keeps_its_client_id_and_neither_another_gateway_nor_a_copy_for_another_site_has_it(tmp_path):
    gateway = replace(load_gateway(Path(__file__).parents[2] / "config/devices/gateway.yaml"), state_dir=tmp_path)
    (tmp_path / "other").mkdir()
    other, copy = replace(gateway, state_dir=tmp_path / "other"), replace(gateway, site=replace(gateway.site, id="b"))

    assert lasting_name(gateway) == lasting_name(gateway)
    assert len({lasting_name(each) for each in (gateway, other, copy)}) == 3
