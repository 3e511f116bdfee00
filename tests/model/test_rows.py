from dataclasses import replace

import numpy as np

from tests.support.build import fleet
from vpp.model.rows import RowMap, RowState, per_battery, per_site


class Inner(RowState):
    by_name = per_battery(0.0)


class Outer(RowState):
    pairs = per_site(-1, 2)

    def __init__(self, fleet):
        super().__init__(fleet)
        self.inner = Inner(fleet)


def named(ids, site):
    built = fleet(site=site)
    return replace(built, sites=replace(built.sites, id=np.array(ids, dtype=object)))


def test_every_registered_column_follows_its_id_and_a_new_or_rebuilt_site_starts_afresh():
    old, new = named(["a", "b", "c"], (0, 1, 1, 2)), named(["new", "c", "b", "a"], (0, 1, 1, 2, 2, 3))
    state = Outer(old)
    state.pairs[:] = [[1, 2, 3], [4, 5, 6]]
    state.inner.by_name = {"x": np.array([10.0, 20, 21, 30])}
    state.remap(RowMap.between(old, new))
    assert state.pairs.tolist() == [[-1, -1, 2, 1], [-1, -1, 5, 4]]
    assert (state.inner.by_name["x"].tolist(), state.inner.fleet is new) == ([0, 0, 0, 20, 21, 10], True)
