from types import SimpleNamespace

import pytest

from vpp_drivers.direct.saved_settings import records_to_move


def site(name, *addresses):
    return SimpleNamespace(names=[f"{name}/{n}" for n in range(len(addresses))], batteries=addresses)


def held(address, held=True):
    return {"address": address, "held": held}


@pytest.mark.parametrize(
    ("sites", "records", "moves"),
    [
        ([site("new", "x")], {"old/0": held("x")}, [("old/0", "new/0")]),
        ([site("new", "y", "x")], {"old/0": held("x"), "new/0": held("y")}, [("old/0", "new/1")]),
        ([site("a", "y"), site("b", "x")], {"a/0": held("x"), "b/0": held("y")}, []),
        ([site("new", "x")], {"old/0": held("x", False), "new/0": held("x", False)}, []),
        ([site("new", "x")], {"old/0": held("x"), "new/0": held("x", False)}, [("old/0", "new/0")]),
        ([site("b", "x")], {"a/0": held("x"), "b/0": held("y")}, [("b/0", "b/0 at y"), ("a/0", "b/0")]),
    ],
    ids=["renamed", "joined another", "addresses swapped", "renamed long ago", "still held", "took a dead site's id"],
)
def test_a_record_follows_its_device_to_a_new_id(sites, records, moves):
    assert records_to_move(sites, records) == moves
