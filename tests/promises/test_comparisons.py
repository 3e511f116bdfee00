"""The comparisons object to losses, and to nothing else."""

import pytest

from tests.promises import inventory
from tests.promises.values import differences

PROMISED = {"vpp plan": {"--at=", "--out=", "required:--out="}}


@pytest.mark.parametrize(
    ("present", "expected"),
    [
        ({"vpp plan": {"--at=", "--out=", "--new"}, "vpp new": {"required:argument1"}}, []),
        ({"vpp plan": {"--out="}}, ["vpp plan has lost --at="]),
        ({"vpp plan": {"--at=", "--out=", "required:--at="}}, ["vpp plan now needs --at="]),
        ({}, ["vpp plan is gone"]),
    ],
)
def test_an_inventory_may_grow_but_not_shrink_or_ask_for_more(present, expected):
    assert inventory.breaks(PROMISED, present) == expected


def test_a_written_key_must_keep_its_type_unless_it_was_null(tmp_path):
    path = tmp_path / "routes.txt"
    path.write_text(inventory.text_of({"reply": inventory.json_keys({"soc": 0.5, "pv_kw": None})}))
    present = {"reply": inventory.json_keys({"soc": "0.5", "pv_kw": 2})}
    assert inventory.breaks(inventory.read(path), present) == ["reply has lost soc:number"]


def test_values_may_gain_keys_but_not_change():
    released = {"items": [{"kw": 1.5}], "mode": "paused"}
    assert differences(released, {"items": [{"kw": 1.5, "new": 1}], "mode": "paused"}) == []
    assert differences(released, {"items": [{"kw": 1.4}]}) == [".items[0].kw was 1.5 and is 1.4", ".mode is gone"]
    assert differences([1, 2], [1]) == [" was [1, 2] and is [1]"]
